"""Sizing with no budget: --local auto, --slowdown, and the saving that is reported."""

import sys
import time

import pytest

from cgroups import Cgroup
from harness import MIB, PLAIN_BUILD, options, wait_until
from native import READY, Steady, all_finish, anonymous, steady

PRIVATE = {"no_share": True}
PLAIN = PLAIN_BUILD / "memblade"  # where the host's own memory counts, a sanitizer's must not
GROW = """
import sys, time
held = []
for _ in range(int(sys.argv[1]) // 4):
    held.append(b"x" * (4 << 20))
    time.sleep(0.1)
print("grown", flush=True)
sys.stdin.read()
"""


def host_in(lab, cgroup, local=None, **more):
    return lab.host(local=local, prefix=cgroup.prefix, memblade=PLAIN, **more)


def network_blade(lab):
    key = lab.key_file()
    return {"blade": lab.blade(listen=lab.tcp_uri(), key_file=key).uri, "key_file": key}


def test_guests_give_way_to_a_growing_process_and_grow_back(lab):
    cgroup = Cgroup(lab, 600)
    host = host_in(lab, cgroup, **network_blade(lab))
    guest = Steady(host, "g", mib=380)
    # Page cache is no reason to page.
    lab.execute([*cgroup.prefix, "dd", "if=/dev/zero", f"of={lab.path('cache')}", "bs=1M",
                 "count=150", "conv=fsync"])
    guest.do("verify")
    assert host.stat()["remote_writes"] == 0
    neighbour = lab.spawn([*cgroup.prefix, sys.executable, "-c", GROW, 320])
    neighbour.expect("grown")
    wait_until(lambda: cgroup.used <= 490 * MIB, "a fifth to be free again")
    neighbour.finish()
    host.wait_stat(lambda stat: stat["local_limit_bytes"] > 390 * MIB)
    guest.do("verify")
    assert anonymous(guest.pid) >= 380 * MIB
    guest.finish()
    assert cgroup.kills == 0


@pytest.mark.parametrize("local", [None, "1G"])
def test_a_guest_stays_under_its_own_cgroup_and_others_are_left_alone(lab, blade, local):
    cgroup = Cgroup(lab, 64)
    host = lab.host(local=local, blade=blade.uri)
    free = Steady(host, "free", mib=80, seed=1)
    confined = lab.spawn([*cgroup.prefix, *host.run_prefix(name="confined"), *steady(mib=100)])
    confined.expect(READY)
    assert host.guest_stat("confined")["cgroup_limit_bytes"] == 64 * MIB
    confined.finish()
    assert cgroup.kills == 0
    assert free.stat()["evictions"] == 0


def test_a_private_host_heeds_its_cgroup_with_an_embedded_blade(lab):
    cgroup = Cgroup(lab, 192)
    lab.execute([*cgroup.prefix, PLAIN, "run", "--", *steady(mib=220, compressible=True)])
    assert cgroup.kills == 0


def test_paging_that_frees_nothing_stops(lab):
    cgroup = Cgroup(lab, 300)
    host = host_in(lab, cgroup, keep_free="60%")
    guest = Steady(host, "g", PRIVATE, mib=150)
    guest.do("verify")
    assert anonymous(guest.pid) >= 110 * MIB
    guest.finish()


def test_keep_free_can_be_changed(lab, blade):
    host = host_in(lab, Cgroup(lab, 256), blade=blade.uri)
    guest = Steady(host, "g", mib=64)
    assert host.stat()["keep_free_bytes"] == pytest.approx(256 * MIB / 5, rel=0.01)
    host.set(keep_free="216M")
    wait_until(lambda: anonymous(guest.pid) < 40 * MIB, "the guest to shrink")
    guest.finish()


@pytest.mark.parametrize("share", [None, "g"])
def test_slowdown_takes_cold_memory_with_no_pressure(lab, blade, share):
    host = lab.host(local=None, blade=blade.uri, slowdown="30%", scan_cpu=100)
    exempt = Steady(host, "exempt", {"slowdown": "off"}, mib=16, seed=1)
    floored = Steady(host, "floored", {"min": "12M"}, mib=16, seed=2)
    guests = [Steady(host, f"g{i}", {"share": share, "slowdown": "off"}, mib=16, seed=3)
              for i in range(2)]
    if share:
        host.wait_stat(lambda stat: stat["shared_bytes"] >= 15 * MIB)
    for guest in guests:
        host.set(guest=guest.name, slowdown=30)
    for guest in guests:
        guest.wait_stat(lambda stat: stat["remote_bytes"] >= 14 * MIB)
    floored.wait_stat(lambda stat: stat["remote_bytes"] >= 3 * MIB)
    assert anonymous(floored.pid) >= 12 * MIB
    assert exempt.stat()["evictions"] == 0
    all_finish(exempt, floored, *guests)


@pytest.mark.long
def test_slowdown_keeps_what_is_read_and_holds_its_limit(lab, blade):
    host = lab.host(local=None, blade=blade.uri, slowdown="5%")
    quarter = Steady(host, "quarter", mib=256, seed=1)
    whole = Steady(host, "whole", mib=256, seed=2)
    before, start = [guest.stat()["stall_ns"] for guest in (quarter, whole)], time.monotonic()
    while time.monotonic() < start + 150:
        quarter.do("verify", 0, 65536 // 4, 4)
        whole.do("verify")
    assert anonymous(quarter.pid) <= 100 * MIB
    assert anonymous(whole.pid) >= 250 * MIB
    for guest, stalled in zip((quarter, whole), before):
        assert guest.stat()["stall_ns"] - stalled <= 0.05 * 150e9
    all_finish(quarter, whole)


@pytest.mark.parametrize("embedded", [True, False])
def test_the_net_saving_agrees_with_the_kernel(lab, embedded):
    settings = [{"mib": 96, "seed": seed, "common": 25, "zero": 10, "compressible": True}
                for seed in (1, 2)]
    plain, managed = Cgroup(lab, 2048), Cgroup(lab, 2048)
    for setting in settings:
        lab.spawn([*plain.prefix, *steady(**setting)]).expect(READY)
    host = host_in(lab, managed, "48M", **({} if embedded else network_blade(lab)))
    for setting in settings:
        Steady(host, "g", {"share": "g"}, **setting)

    def agrees(stat):
        saved = stat["net_saved_bytes"]
        return saved > 96 * MIB and saved == pytest.approx(plain.used - managed.used, rel=0.05)

    stat = host.wait_stat(agrees)
    print(stat["net_saved_bytes"], "against the kernel's", plain.used - managed.used)
    assert (stat["embedded_blade_bytes"] > 16 * MIB) == embedded
    assert lab.memblade("stat", "--host", host.socket).stdout.startswith("Saved ")


def test_paging_that_costs_more_than_it_saves_is_a_negative_saving(lab):
    host = lab.host(local="4M")
    Steady(host, "g", mib=16)
    assert host.stat()["net_saved_bytes"] < 0
    assert "Saved   -" in lab.memblade("stat", "--host", host.socket).stdout


def test_guests_add_up_to_the_totals(lab, blade):
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100)
    guests = [Steady(host, f"g{i}", {"share": "g"}, mib=12, seed=i, common=75) for i in range(3)]
    host.wait_stat(lambda stat: stat["shared_bytes"] >= 8 * MIB)
    host.set(local="6M")

    def adds_up(stat):
        return all(sum(guest[f"charged_{name}"] for guest in stat["guests"]) == stat[name]
                   for name in ("local_bytes", "remote_bytes"))

    stat = host.wait_stat(lambda stat: stat["local_bytes"] <= 6 * MIB and adds_up(stat))
    assert sum(guest["remote_bytes"] for guest in stat["guests"]) > stat["remote_bytes"] + 2 * MIB
    all_finish(*guests)


@pytest.mark.parametrize("flag", ["local", "capacity"])
def test_a_size_beyond_the_machine_gets_one_warning(lab, flag):
    run = lab.memblade("run", *options(**{flag: "4T"}), "--", "true")
    assert run.stderr.count(f"--{flag} 4.0 TiB is more than this machine's") == 1
