"""A host at the limit of each resource, or without its state folder."""

import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import mock_guest as mock
from harness import MIB, PLAIN_BUILD, alive, children, descendants, wait_until
from mock_guest import MockGuest, page
from native import READY, Steady, all_do, all_finish, steady, wait_empty, wait_saved

GROUP = {"share": "g"}


def status_bytes(pid, key):
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split(f"{key}:")[1].split()[0])


def name_of(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_text().strip()


def fill_up(folder):
    with open(folder / "filler", "ab", buffering=0) as filler, contextlib.suppress(OSError):
        while True:
            filler.write(bytes(MIB))


def sharers_with_evicted_frames(host):
    guests = [Steady(host, f"g{seed}", GROUP, mib=10, seed=seed, common=100) for seed in (1, 2)]
    wait_saved(host, 10)
    host.set(local="1M")
    host.wait_stat(lambda stat: stat["local_bytes"] <= MIB)
    return guests


def test_guests_read_their_frames_fork_and_join_when_the_tmpfs_is_full(lab, blade):
    small = lab.shm / "small"
    small.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24M", "test", small]).returncode:
        pytest.skip("this machine does not allow mounting a tmpfs")
    lab.cleanup.callback(subprocess.run, ["umount", "--lazy", small])
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100, state_dir=small / "host")
    guests = sharers_with_evicted_frames(host)
    fill_up(small)
    host.set(local="64M")
    all_do(guests, "verify")
    stat = host.stat()
    assert stat["state_room_bytes"] < MIB and "file system larger" in " ".join(stat["alarms"])
    fill_up(small)
    guests[0].do("fork")
    guests.append(Steady(host, "late", mib=10))
    assert guests[-1].stat()["managed_bytes"] >= 10 * MIB
    all_finish(*guests)
    wait_empty(host, blade)


def test_guests_read_their_frames_beyond_the_limit_on_file_size(lab, blade):
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100)
    guests = sharers_with_evicted_frames(host)
    resource.prlimit(host.pid, resource.RLIMIT_FSIZE, (2 * MIB, 2 * MIB))
    host.set(local="64M")
    all_do(guests, "verify")
    assert "ulimit -f" in " ".join(host.stat()["alarms"])
    all_finish(*guests)
    wait_empty(host, blade)


def test_a_host_that_is_out_of_address_space_refuses_growth_and_goes_on(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = Steady(host, "early", mib=24)
    limit = status_bytes(host.pid, "VmSize") + 8 * MIB
    resource.prlimit(host.pid, resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
    with pytest.raises(mock.Refused, match="ulimit -v"):
        MockGuest(host)
    guest.do("write")
    guest.do("verify")
    assert host.stat()["alarm_counts"] == {"host_at_limit": 1}
    resource.prlimit(host.pid, resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    guest.do("fork")
    guest.finish()
    wait_empty(host, blade)


def test_a_host_with_no_free_descriptor_serves_its_guests_and_accepts_again_later(lab, blade):
    host = lab.host(blade=blade.uri)
    guest = MockGuest(host)
    guest.store(1, page(1))
    limits = resource.prlimit(host.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(host.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    waiting = guest.ask_for_clone()
    host.expect_log("cannot accept a connection.*ulimit -n")
    assert guest.fetch(1) == page(1)
    wait_until(lambda: "\nState:\tS" in Path(f"/proc/{host.pid}/status").read_text(),
               "the host to sleep rather than spin")
    resource.prlimit(host.pid, resource.RLIMIT_NOFILE, limits)
    assert mock.read_welcome(waiting)[0] != guest.identity


def run_limited(lab, limit, *words):
    plain = PLAIN_BUILD / "memblade"  # a sanitizer needs terabytes of address space
    return lab.spawn(["prlimit", limit, plain, "run", "--local", "4M", *words])


@pytest.mark.parametrize("limit", [f"--as={2048 * MIB}", f"--fsize={128 * MIB}", "--nofile=100"])
def test_a_private_host_works_under_a_ulimit(lab, limit):
    stats = lab.path("stats.json")
    guest = run_limited(lab, limit, "--stats", stats, "--", *steady(mib=16))
    guest.finish()
    assert guest.stderr == "" and json.loads(stats.read_text())["remote_reads"] > 2000


def test_a_private_host_that_cannot_start_says_why_once(lab):
    guest = run_limited(lab, "--fsize=4096", "--", "echo", "ran")
    assert guest.finish(125) == ""
    assert guest.stderr.count("a higher ulimit -f") == 1 and "again" not in guest.stderr


def private_host_of(run):
    keeper, = children(run.pid)
    return keeper, wait_until(lambda: next(
        (pid for pid in children(keeper)
         if b"--private" in Path(f"/proc/{pid}/cmdline").read_bytes()), None))


def state_dir_of(pid):
    words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
    return Path(next(word for word in words if word.startswith("--state-dir=")).split("=")[1])


def test_a_private_host_that_keeps_failing_stays_down_until_told(lab):
    run = lab.guest(steady(mib=16), local="4M")
    run.expect(READY)
    keeper, host = private_host_of(run)
    folder = state_dir_of(host)
    folder.chmod(0o777)
    os.kill(host, signal.SIGKILL)
    run.send("verify")
    run.expect_log(f"keeps ending.*kill -USR1 {keeper}")
    run.expect_log("its private host cannot start")
    assert run.stderr.count("will be started again") <= 2
    folder.chmod(0o700)
    os.kill(keeper, signal.SIGUSR1)
    run.finish()


def test_sigterm_ends_a_run_whose_host_does_not_answer(lab):
    run = lab.guest(["cat"], stats=lab.path("stats.json"))
    run.send("started")
    run.expect("started")
    keeper, host = private_host_of(run)
    os.kill(host, signal.SIGSTOP)
    run.close_stdin()
    wait_until(lambda: children(keeper) == [host], "the command to end")
    run.signal(signal.SIGTERM)
    assert run.wait(30) == 125 and "does not answer" in run.stderr


def test_stats_are_written_again_after_a_daemon_has_ended(lab):
    path, fifo = lab.path("stats.json"), lab.path("fifo")
    os.mkfifo(fifo)
    script = f'"$@" <{fifo} >/dev/null &'
    lab.guest(["sh", "-c", script, "sh", *steady(mib=16)], local="4M", stats=path).finish()
    assert json.loads(path.read_text())["remote_reads"] == 0
    fifo.write_text("quit\n")
    wait_until(lambda: not lab.pids(), "the daemon and its host to end")
    assert json.loads(path.read_text())["remote_reads"] > 2000


def holders(lab):
    return [pid for pid in lab.pids() if name_of(pid) == "memblade-holder"]


@pytest.mark.parametrize("embedded", [False, True], ids=["shm-blade", "embedded"])
def test_guests_outlive_the_state_folder_and_then_the_host(lab, embedded):
    blade = None if embedded else lab.blade()
    host = lab.host(local="8M", blade=blade and blade.uri, scan_cpu=100)
    guests = [Steady(host, f"g{seed}", GROUP, mib=12, seed=seed, common=50) for seed in (1, 2)]
    for kill in True, False:
        shutil.rmtree(host.state_dir, ignore_errors=True)
        assert "enable-linger" in " ".join(host.stat()["alarms"])
        guests[0].do("fork")
        guests.append(Steady(host, f"late{kill}", {"share": f"{kill}"}, mib=10, seed=3))
        host.restart(kill=kill)
        all_do(guests, "verify")
    assert holders(lab)
    all_finish(*guests)
    wait_empty(host, blade)
    wait_until(lambda: not holders(lab), "the holders to end")
    Steady(host, "last", mib=16).finish()
    assert host.stat()["remote_reads"] > 0
    host.restart()


def test_a_private_hosts_guest_outlives_the_state_folder(lab):
    run = lab.guest(steady(mib=16), local="4M")
    run.expect(READY)
    host = private_host_of(run)[1]
    folder = state_dir_of(host)
    shutil.rmtree(folder, ignore_errors=True)
    wait_until(lambda: "memblade-holder" in map(name_of, descendants(host)) and
               any(folder.glob("blade/*")), "the rescue")
    os.kill(host, signal.SIGKILL)
    wait_until(lambda: not alive(host))
    run.send("fork")
    run.expect("fork")
    run.finish()
    wait_until(lambda: not lab.pids() and not folder.exists(), "everything to be cleared away")


def test_a_link_whose_holder_has_gone_is_never_followed(lab, host):
    assert host.stop() == 0
    host.state_dir.mkdir(mode=0o700, exist_ok=True)
    other = lab.path("other")
    with open(other, "wb") as file:
        (host.state_dir / "guest-0000000000000001").symlink_to(
            f"/proc/{os.getpid()}/fd/{file.fileno()}")
        host.start()
    assert other.read_bytes() == b"" and not host.stat()["guests"]
