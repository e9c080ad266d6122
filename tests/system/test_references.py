"""No page is evicted, shared or dropped while the kernel still refers to it."""

import pytest

from harness import MIB, program, wait_until
from native import READY, anonymous, faults


def test_the_pipe_sees_writes_without_memblade(lab):
    lab.execute([program("holder"), "plain", 1])


@pytest.mark.parametrize("kind, stride, policy", [
    ("plain", 1, "adaptive"), ("plain", 37, "round-robin"), ("plain", 3, "clock"),
    ("zeros", 5, "adaptive"), ("huge", 7, "adaptive"), ("no-huge-pages", 11, "adaptive"),
])
def test_held_pages_stay_and_the_others_leave(lab, kind, stride, policy):
    host = lab.host(local="64M", policy=policy)
    guest = host.guest([program("holder"), kind, stride], no_share=True)
    guest.expect(READY)
    host.set(local="1M")
    host.wait_stat(lambda stat: stat["local_bytes"] < 8 * MIB and stat["pinned_skips"] > 0)
    guest.send("write")
    guest.expect(READY)
    wait_until(lambda: anonymous(guest.pid) < 3 * MIB, "the released pages to leave")
    guest.finish()


def test_held_pages_survive_short_and_failed_moves(lab):
    host = lab.host(local="1M")
    guest = host.guest([program("holder"), "zeros", 9], faults("short-move:2", "failed-move:3"))
    guest.expect(READY)
    host.wait_stat(lambda stat: stat["pinned_skips"] > 0)
    guest.finish()


@pytest.mark.parametrize("kind, saving", [("twins", "shared_saved_bytes"),
                                          ("zeros", "zero_saved_bytes")])
def test_held_pages_are_neither_shared_nor_dropped(lab, kind, saving):
    host = lab.host(local="64M", scan_cpu=100)
    guest = host.guest([program("holder"), kind, 2])
    guest.expect(READY)
    host.wait_stat(lambda stat: stat[saving] >= 4 * MIB and stat["pinned_skips"] > 0)
    guest.finish()


def test_without_a_working_check_pages_stay_local_with_an_alarm(lab):
    host = lab.host(local="2M")
    guest = host.guest([program("holder"), "plain", 1], faults("no-reference-check:1"), name="vm7")
    guest.expect(READY)
    stat = host.wait_stat(lambda stat: any("vm7" in alarm for alarm in stat["alarms"]))
    assert stat["evictions"] == 0 and anonymous(guest.pid) >= 24 * MIB
    guest.finish()
