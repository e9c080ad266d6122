"""Programs that confine themselves, run at their limits, or look at their memory from outside."""

import fcntl
import os
import signal
from pathlib import Path

import pytest

from harness import MIB, program, require_tools, wait_until
from native import READY, UNSUPPORTED, anonymous, faults

FILLED = 16 * MIB
TERMINATED = 42


@pytest.fixture
def host(lab):
    return lab.host(local="4M")


def start(lab, host, actions, env=None):
    return lab.spawn([*host.run_prefix(name="g"), program("lifecycle"), *actions.split()],
                     env=env, cwd=lab.dir)


def run(lab, host, actions):
    guest = start(lab, host, actions)
    guest.finish(None)
    if guest.returncode == UNSUPPORTED:
        pytest.skip("this kernel has no Landlock")
    assert guest.returncode == 0 and "survived" in guest.stdout, guest.stderr
    return guest


def wait_unmanaged(host, cause):
    return host.wait_stat(lambda stat: any(
        guest["unmanaged_bytes"] >= FILLED and cause in guest["unmanaged_reason"]
        for guest in stat["guests"]))


@pytest.mark.parametrize("actions", [
    "leave-network chroot fork fork", "leave-network chroot fill fork", "unshare-all fork fork",
    "unshare-all fork fill", "unshare-pids fill fork", "fork enter-mounts fork",
    "leave-network pivot fork", "clone-into-jail chroot fork", "clone-into-jail fill",
    "landlock fill fork",
    "filter remap", "filter fill remap", "filter-all-threads fill remap",
    "forbid-executable-memory fork", "filter-twice remap", "unshare-in-vfork fill remap",
    "map-lazy watch-lazy fill read-lazy", "map-lazy fill watch-lazy read-lazy fork",
    "probe-missing-calls",
])
def test_it_stays_managed(lab, host, actions):
    assert run(lab, host, actions).stderr == ""
    assert host.wait_stat(lambda stat: stat["remote_reads"] > 2000)["unmanaged"] == []


@pytest.mark.parametrize("actions, cause", [
    ("start-thread filter-all-threads remap", "seccomp"),
    ("start-thread filter-all-threads fill remap", "seccomp"),
    ("filter-for-processes fork remap", "seccomp"),
    ("filter-for-processes exec remap", "seccomp"),
    ("no-descriptors fork", "ulimit"),
    ("small-files fork", "ulimit"),
    ("no-address-space fork", "ulimit"),
    ("one-more-task fork", "ulimit"),
    ("small-files fill", "ulimit"),
    ("unshare-pids enter-mounts", "namespace"),
])
def test_what_can_have_no_pager_runs_and_says_why(lab, host, actions, cause):
    assert cause in run(lab, host, actions).stderr


@pytest.mark.parametrize("jail", ["leave-network chroot fork", "clone-into-jail chroot",
                                  "unshare-all chroot fork", "no-descriptors"])
def test_a_confined_guest_finds_each_new_host(lab, host, jail):
    then = "fork" if "chroot" in jail else "remap"
    guest = start(lab, host, f"{jail} remap pause {then} pause remap")
    for _ in range(2):
        guest.expect(READY)
        host.restart(kill=True)
        guest.send("go")
    assert "survived" in guest.finish()


@pytest.mark.parametrize("actions, number, status, words", [
    ("pause fork", signal.SIGTERM, -signal.SIGTERM, "to fork"),
    ("exit-on-term pause fork", signal.SIGTERM, TERMINATED, "to fork"),
    ("pause fork-until-interrupted", signal.SIGINT, TERMINATED, "to fork"),
    ("exit-on-term pause fill", signal.SIGTERM, TERMINATED, "waits for its host"),
    ("exit-on-term pause open-pagemap", signal.SIGTERM, TERMINATED, "host does not answer"),
])
def test_a_wait_for_the_host_is_announced_and_takes_signals(lab, actions, number, status, words):
    key = lab.key_file()
    blade = lab.blade(listen=lab.tcp_uri(), key_file=key)  # so that every read needs the host
    host = lab.host(local="4M" if "pagemap" in actions else "64M", blade=blade.uri, key_file=key)
    guest = start(lab, host, actions)
    guest.expect(READY)
    host.kill()
    guest.send("go")
    guest.expect_log(words)
    guest.signal(number)
    guest.finish(status)


def test_a_fork_that_waits_for_the_host_stops_no_fault(lab):
    host = lab.host(local="64M")
    guest = start(lab, host, "pause fork-beside-faults")
    guest.expect(READY)
    host.pause()
    guest.send("fork")
    guest.expect_log("to fork")
    guest.send("touch")
    guest.expect("touched")
    host.resume()
    assert "survived" in guest.finish()


def test_a_message_to_a_full_pipe_does_not_stop_the_pager(lab, host):
    os.mkfifo(lab.dir / "pipe")
    pipe = os.open(lab.dir / "pipe", os.O_RDWR)
    lab.cleanup.callback(os.close, pipe)
    os.write(pipe, bytes(fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ)))
    guest = host.guest(["sh", "-c", f'exec "$@" 2>{lab.dir}/pipe', "-", program("lifecycle"),
                        "pause", "remap"])
    witness = start(lab, host, "pause")
    for process in guest, witness:
        process.expect(READY)
    host.kill()
    witness.expect_log("host does not answer")
    host.start()
    assert "survived" in guest.finish()


def test_a_program_started_out_of_its_hosts_reach_runs_and_says_why(lab):
    guest = lab.guest(["unshare", "--net", program("lifecycle")], local="4M")
    assert "survived" in guest.finish()
    assert "namespace" in guest.stderr


@pytest.mark.long
def test_sharing_gives_back_the_mappings_that_the_program_needs(lab):
    if int(Path("/proc/sys/vm/max_map_count").read_text()) > 100_000:
        pytest.skip("vm.max_map_count is too high to reach")
    host = lab.host(local="64M", scan_cpu=100)
    guest = start(lab, host, "make-twins pause take-mappings")
    guest.expect(READY)
    host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 7 * MIB)
    assert "survived" in guest.finish()


@pytest.mark.parametrize("opening", ["open-pagemap fill", "open-pagemap", "fopen-pagemap",
                                     "open-pagemap-by-link"])
def test_pagemap_shows_every_written_page(lab, host, opening):
    guest = start(lab, host, f"{opening} ask-pagemap pause close-pagemap pause")
    guest.expect(READY)
    wait_unmanaged(host, "pagemap")
    guest.send("close")
    guest.expect(READY)
    host.wait_stat(lambda stat: stat["guests"][0]["unmanaged_bytes"] == 0
                   and anonymous(guest.pid) < 6 * MIB)
    assert "survived" in guest.finish()


def test_remote_memory_is_lent_to_the_programs_userfaultfd(lab, host):
    guest = start(lab, host, "watch-filled pause unwatch-filled pause")
    guest.expect(READY)
    wait_unmanaged(host, "userfaultfd")
    guest.send("unwatch")
    guest.expect(READY)
    wait_until(lambda: anonymous(guest.pid) < 6 * MIB, "the range to be paged again")
    assert "survived" in guest.finish()


@pytest.mark.parametrize("actions, point, cause", [
    ("advise-cold ask-residence", "unknown-advice:20", "advice"),
    ("ask-residence", "unknown-call:27", "system call"),
])
def test_what_the_agent_does_not_know_meets_local_memory(lab, host, actions, point, cause):
    guest = start(lab, host, f"{actions} pause fork", faults(point))
    guest.expect(READY)
    wait_unmanaged(host, cause)
    assert "survived" in guest.finish()


def test_a_program_with_address_sanitizer_runs(lab, host):
    require_tools("gcc")
    (lab.dir / "sanitized.c").write_text("""
        #include <string.h>
        #include <sys/mman.h>
        int main(void) {
            char *bytes = mmap(0, 16 << 20, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            for (int i = 0; i < 16 << 20; i++) bytes[i] = (char)(i ^ i >> 12);
            for (int i = 0; i < 16 << 20; i++) if (bytes[i] != (char)(i ^ i >> 12)) return 1;
        }""")
    lab.execute(["gcc", "-O1", "-fsanitize=address", "sanitized.c", "-o", "sanitized"], cwd=lab.dir)
    host.guest([lab.dir / "sanitized"], {"ASAN_OPTIONS": ""}).finish()
    stat = host.wait_stat(lambda stat: stat["remote_reads"] > 0)
    assert "sanitizer" in stat["unmanaged"][0]["reason"]


@pytest.mark.long
def test_gdb_steps_over_remote_pages_with_the_documented_setting(lab, host):
    require_tools("gdb")
    commands = ["set non-stop on", "handle all nostop noprint", "break announce_survival", "run",
                "set scheduler-locking step", "break expect_pages", "continue", "delete", "finish",
                "continue"]
    gdb = host.guest(["gdb", "-batch", "-nx", *(f"-ex={command}" for command in commands),
                      program("lifecycle")])
    assert "survived" in gdb.finish()
    assert host.stat()["remote_reads"] > 0
