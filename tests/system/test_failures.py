"""Blades, links and hosts fail while guests check their memory. docs/failures.md has the rows."""

import itertools
import json
import os
import signal

import pytest

from harness import MEMBLADE, MIB, alive, children, kernel, wait_until
from native import READY, all_finish, faults, steady, wait_empty
from relay import Relay
from trouble import (MEMORY_ERRORS, blade_in, flip_bits, paging_guest, wait_alarm, wait_all_up,
                     wait_state, wait_well)


def network_blade(lab, **options):
    return lab.blade(listen=lab.tcp_uri(), insecure=True, capacity="64M", **options)


def host_of(lab, *blades, **options):
    host = lab.host(local="4M", blade=[blade.uri for blade in blades], insecure=True, **options)
    wait_all_up(host)
    return host


def test_a_killed_blade_comes_back_with_its_backing_file(lab):
    blade = network_blade(lab, backing=lab.shm / "pool")
    host = host_of(lab, blade)
    guest = paging_guest(host)
    for _ in range(3):
        blade.kill()
        host.wait_stat(lambda stat: stat["waiting_reads"] and stat["alarms"])
        blade.start()
        guest.do("work", 500)
    guest.finish()
    wait_empty(host, blade)


def test_a_blade_that_comes_back_empty_is_a_different_one(lab):
    blade = network_blade(lab)
    host = host_of(lab, blade)
    unlucky = paging_guest(host, "unlucky", busy=False)
    asleep = paging_guest(host, "asleep", busy=False, seed=2)
    blade.restart(kill=True)
    wait_alarm(host, "came back without")
    newcomer = paging_guest(host, "newcomer", seed=3)
    unlucky.process.send("verify")
    host.wait_stat(lambda stat: stat["waiting_reads"])
    assert unlucky.process.running

    host.set(lost=blade.uri)
    assert unlucky.process.wait() in MEMORY_ERRORS
    host.expect_log("unlucky")
    newcomer.finish()
    assert asleep.process.running
    asleep.process.kill()
    wait_empty(host, blade)
    wait_well(host)


def test_pages_outlive_a_start_with_another_tenants_key(lab):
    keys = [lab.path("key"), lab.path("key"), lab.path("keys")]
    for key, tenant in zip(keys, ("right", "wrong")):
        lab.memblade("keygen", key, "--tenant", tenant)
    right, wrong = keys[0].read_text(), keys[1].read_text()
    keys[2].touch(0o600)
    keys[2].write_text(right + wrong)
    blade = lab.blade(listen=lab.tcp_uri(), key_file=keys[2])
    host = lab.host(local="4M", blade=blade.uri, key_file=keys[0])
    guest = paging_guest(host, busy=False)
    for text in wrong, right:
        keys[0].write_text(text)
        host.restart(kill=True)
        host.wait_stat(lambda stat: any(entry["state"] == "up" for entry in stat["blades"]))
    guest.finish()


def test_one_blade_under_two_tenants_is_not_a_mirror(lab):
    local = f"shm:{lab.path('blade.sock')}"
    blade = lab.blade("--listen", local, listen=lab.tcp_uri(), insecure=True)
    host = lab.host(local="4M", blade=[blade.uri, local], insecure=True, copies=2)
    host.expect_log("is another address of")
    guest = paging_guest(host, busy=False)
    host.wait_stat(lambda stat: stat["missing_copies"] > 0)
    guest.finish()


def test_a_partition_makes_guests_wait_and_drops_nothing(lab):
    key = lab.key_file()
    blade = lab.blade(listen=lab.tcp_uri(), key_file=key)
    network = Relay(lab, blade.uri)
    host = lab.host(local="4M", blade=network.uri, key_file=key, blade_timeout="1s")
    guest = paging_guest(host)
    network.partition()
    wait_state(host, network.uri, "down")
    wait_alarm(host, "no reachable copy")
    assert blade.stat()["logical_bytes"] >= 4 * MIB
    network.heal()
    for _ in range(3):
        guest.do("work", 500)
        network.cut()
    guest.finish()
    wait_empty(host, blade)


@pytest.mark.parametrize("victim", ["host", "blade"])
def test_a_stopped_daemon_only_makes_guests_wait(lab, victim):
    blade = network_blade(lab)
    host = host_of(lab, blade, blade_timeout="500ms")
    guest = paging_guest(host)
    daemon = {"host": host, "blade": blade}[victim]
    daemon.pause()
    wait_until(lambda: guest.do("status")["longest_stall_ms"] > 1000, "the guest to stall")
    daemon.resume()
    guest.finish()
    wait_empty(host, blade)


@pytest.mark.parametrize("failure", ["kill", "pause"])
def test_mirrors_cover_for_one_blade_after_another(lab, failure):
    blades = [network_blade(lab) for _ in range(3)]
    host = host_of(lab, *blades, copies=2, blade_timeout="1s")
    guest = paging_guest(host)
    wait_well(host)
    getattr(blades[0], failure)()
    guest.do("work", 500)
    host.wait_stat(lambda stat: blade_in(stat, blades[0].uri)["pages"] == 0
                   and stat["missing_copies"] == 0)
    guest.do("idle")
    host.wait_stat(lambda stat: stat["missing_copies"] == 0)
    getattr(blades[1], failure)()
    guest.finish()


def test_a_blade_is_drained_while_guests_run(lab):
    blades = [lab.blade(), lab.blade()]
    host = host_of(lab, *blades)
    guest = paging_guest(host)
    assert blades[0].stat()["logical_bytes"] > 0
    drain = ["drain", "--host", host.socket, "--blade"]
    lab.memblade(*drain, blades[0].uri)
    assert blades[0].stat()["logical_bytes"] == 0
    assert "nowhere to go" in lab.memblade(*drain, blades[1].uri, status=1).stderr
    assert "no such blade" in lab.memblade(*drain, "shm:/nonesuch", status=1).stderr
    blades[0].stop()
    guest.do("verify")
    wait_state(host, blades[0].uri, "drained")

    blades[0].start()
    lab.memblade(*drain, blades[0].uri, "--undo")
    blades[0].wait_stat(lambda stat: stat["logical_bytes"] > 0)
    guest.finish()


def test_a_hopeless_drain_gives_up_while_grants_keep_changing(lab, blade):
    host = host_of(lab, blade, lab.blade(capacity="4M"))
    guest = paging_guest(host, busy=False)
    drain = lab.spawn([MEMBLADE, "drain", "--host", host.socket, "--blade", blade.uri])
    capacities = itertools.cycle(["64M", "128M"])
    wait_until(lambda: blade.set(capacity=next(capacities)) or not drain.running,
               "the drain to give up")
    assert drain.returncode == 1 and "cannot be moved" in drain.stderr
    guest.finish()


def test_a_flipped_bit_is_repaired_from_the_mirror(lab):
    blades = [network_blade(lab, backing=lab.shm / name, compress="none") for name in "ab"]
    host = host_of(lab, *blades, copies=2)
    guest = paging_guest(host, busy=False)
    wait_well(host)
    flip_bits(lab.shm / "a")
    guest.do("verify")
    stat = wait_well(host)
    assert stat["checksum_errors"] >= stat["repairs"] > 0
    guest.finish()


def test_a_page_whose_good_copy_is_only_down_is_not_given_up(lab):
    bad, good = [network_blade(lab, backing=lab.shm / name, compress="none") for name in "ab"]
    host = host_of(lab, bad, good, copies=2)
    guest = paging_guest(host, busy=False)
    wait_well(host)
    good.kill()
    wait_state(host, good.uri, "down")
    flip_bits(lab.shm / "a")
    guest.process.send("verify")
    host.wait_stat(lambda stat: stat["checksum_errors"] and stat["waiting_reads"])
    refusal = lab.memblade("set", "--host", host.socket, "--lost", bad.uri, status=1)
    assert "no page on it is known to be damaged" in refusal.stderr
    good.start()
    guest.finish()


def test_a_flipped_bit_with_no_mirror_is_never_read(lab):
    blade = network_blade(lab, backing=lab.shm / "pool", compress="none")
    host = host_of(lab, blade)
    unlucky = paging_guest(host, "unlucky", busy=False)
    flip_bits(lab.shm / "pool")
    bystander = paging_guest(host, "bystander", seed=2)
    bystander.do("idle")  # a blade that is slow to answer it would be given up whole
    unlucky.process.send("verify")
    wait_alarm(host, "checksum")
    assert unlucky.process.running
    host.set(lost=blade.uri)
    assert unlucky.process.wait() in MEMORY_ERRORS
    host.expect_log("unlucky")
    bystander.finish()
    assert "bystander" not in "".join(
        line for line in host.stderr.splitlines() if "lost" in line)


def test_guests_do_not_notice_a_store_that_misbehaves(lab):
    blades = [network_blade(lab), lab.blade()]
    host = host_of(lab, *blades, copies=2, spill=lab.path("spill"), env=faults(
        "store-error:200", "store-full:20", "store-flip:20", "store-delay:2000"))
    guests = [paging_guest(host, name, run={"share": "g"}, common=50, seed=seed)
              for seed, name in enumerate("ab")]
    all_finish(*guests)
    for blade in blades:
        wait_empty(host, blade)


def test_a_dead_hosts_pages_go_only_when_the_operator_says(lab):
    blade = network_blade(lab)
    host = host_of(lab, blade, host_name="gone")
    guest = paging_guest(host, busy=False)
    host.kill()
    stat = blade.wait_stat(lambda stat: not stat["hosts"][0]["connected"])
    assert stat["logical_bytes"] >= 4 * MIB
    assert "--force" in lab.memblade("set", "--blade", blade.uri, "--forget", "gone",
                                     status=1).stderr
    blade.set(forget="gone", force=True)
    assert blade.stat()["logical_bytes"] == 0
    host.start()
    wait_alarm(host, "came back without")
    assert guest.process.running


def daemons_among(pids, kind):
    return [pid for pid in pids if kernel.read_proc(pid, "cmdline").split(b"\0")[1:2] == [kind]]


def test_the_embedded_blade_is_restarted_and_never_lingers(lab):
    host = lab.host(local="4M")
    guest = paging_guest(host)
    (blade,) = children(host.pid)
    os.kill(blade, signal.SIGKILL)
    (blade,) = wait_until(lambda: set(children(host.pid)) - {blade}, "another blade")
    guest.do("verify")
    host.kill()
    wait_until(lambda: not alive(blade), "the blade to follow its host")
    host.start()
    guest.finish()
    wait_empty(host)
    assert host.stop() == 0
    assert not lab.pids()


def test_the_private_host_and_blade_of_run_are_restarted(lab):
    guest = lab.guest(steady(mib=12, busy=True, rate=2000), local="4M")
    guest.expect(READY)
    for kind in b"blade", b"host":
        (victim,) = wait_until(lambda: daemons_among(lab.pids(), kind))
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: set(daemons_among(lab.pids(), kind)) - {victim}, "a successor")
        guest.send("verify")
        guest.expect('"done": "verify"')
    guest.finish()
    wait_until(lambda: not lab.pids(), "the host and blade to go")


@pytest.mark.long
def test_the_failover_benchmark_reports_each_failure(lab):
    result = lab.memblade("bench", "failover", "--size", "16M", "--rounds", 1, "--duration",
                          "400ms", "--out", lab.path("results"), "--json", timeout=240)
    rows = json.loads(result.stdout)["rows"]
    assert [row["failure"] for row in rows] == ["none", "killed", "frozen"]
    assert all(row["longest_stall_ms"] > 0 for row in rows)
