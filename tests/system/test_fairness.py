"""Who keeps memory when guests contend for it."""

import sys

from harness import MIB, wait_until
from native import Steady, all_finish, anonymous

PRIVATE = {"no_share": True}
FAMILY = """
import os, sys
held = bytearray(os.urandom(12 << 20))
for _ in range(4):
    if os.fork() == 0:
        break
sys.stdin.read()
"""


def start_family(host, **run_options):
    family = host.guest([sys.executable, "-c", FAMILY], name="family", **run_options)
    host.wait_stat(lambda stat: sum(guest["name"] == "family" and guest["pid"] > 0
                                    for guest in stat["guests"]) == 5)
    return family


def test_a_sweep_leaves_its_neighbours_their_pages_shared_or_not(lab, blade):
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100)
    neighbours = [Steady(host, f"n{i}", {"share": "n"}, mib=24, seed=i, common=50, writes=0)
                  for i in (1, 2)]
    host.wait_stat(lambda stat: stat["shared_bytes"] >= 11 * MIB)
    sweep = Steady(host, "sweep", PRIVATE, mib=192, seed=3)
    sweep.do("verify")
    for neighbour in neighbours:
        neighbour.do("verify")
        assert neighbour.stat()["remote_reads"] <= 300
    all_finish(sweep, *neighbours)


def test_weights_divide_contested_memory_and_can_be_changed(lab, blade):
    host = lab.host(local="32M", blade=blade.uri)
    light, heavy = (Steady(host, name, {**PRIVATE, "weight": weight}, mib=40, seed=weight,
                           busy=True, rate=5000) for name, weight in (("light", 1), ("heavy", 3)))

    def divided(less, more):
        return 6 * MIB < anonymous(less.pid) < 10 * MIB and anonymous(more.pid) > 22 * MIB

    wait_until(lambda: divided(light, heavy), "a division of one to three")
    host.set(guest="light", weight=9)
    wait_until(lambda: divided(heavy, light), "a division of three to one")
    all_finish(light, heavy)


def test_a_floor_holds_for_shared_pages(lab, blade):
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100)
    kept = [Steady(host, f"kept{i}", {"share": "kept", "min": "14M"}, mib=12) for i in range(2)]
    lent = [Steady(host, f"lent{i}", {"share": "lent"}, mib=12, seed=2) for i in range(2)]
    host.wait_stat(lambda stat: stat["shared_bytes"] >= 23 * MIB)
    greedy = Steady(host, "greedy", {**PRIVATE, "weight": 100}, mib=80, seed=3, busy=True)
    lent[0].wait_stat(lambda stat: stat["remote_bytes"] >= 11 * MIB)
    assert [guest.stat()["remote_bytes"] for guest in kept] == [0, 0]
    all_finish(greedy, *kept, *lent)


def test_a_floor_is_promised_once_for_a_whole_run(lab):
    host = lab.host(local="64M")
    start_family(host, min="32M", share="g")
    assert host.stat()["promised_bytes"] == 32 * MIB
    host.restart()
    lab.execute([*host.run_prefix(min="32M"), "true"])
    refused = lab.execute([*host.run_prefix(min="33M"), "true"], status=125)
    assert "32.0 MiB" in refused.stderr
    host.set(guest="family", min="8M", weight=2)
    assert {(guest["min_bytes"], guest["weight"])
            for guest in host.stat()["guests"]} == {(8 * MIB, 2)}


def test_equal_runs_have_a_floor_each(lab):
    host = lab.host(local="32M")
    for _ in range(2):
        Steady(host, "twin", {"share": "g", "min": "12M"}, mib=9)
    assert host.stat()["promised_bytes"] == 24 * MIB
