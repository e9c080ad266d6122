"""One local budget over all guests."""

import pytest

from harness import MIB, PAGE, wait_until
from native import Steady, all_do, all_finish, anonymous, wait_empty

POLICIES = ["adaptive", "clock", "round-robin"]
PRIVATE = {"no_share": True}


def settle(condition, what):
    wait_until(condition, f"the kernel's figures to show {what}")


def test_three_guests_stay_within_five_percent(lab):
    budget = 96 * MIB
    host = lab.host(local=budget)
    guests = [Steady(host, f"g{i}", mib=64, seed=i, busy=True, rate=2000, wait=False)
              for i in range(3)]
    for guest in guests:
        guest.answer("ready")
    pids = [guest.pid for guest in guests]
    samples = []
    while len(samples) < 20 or host.stat()["remote_reads"] < 5000:
        # Stopped, so that a page on its way from one guest to another is not counted in both.
        for guest in guests:
            guest.process.pause()
        samples.append(anonymous(*pids))
        for guest in guests:
            guest.process.resume()
        all_do(guests, "work 50")
    assert max(samples) <= 1.05 * budget
    assert max(samples) >= 0.95 * budget
    assert host.stat()["local_peak_bytes"] <= 1.05 * budget
    all_finish(*guests)
    wait_empty(host)


@pytest.mark.parametrize("policy", POLICIES)
def test_an_idle_guest_gives_its_memory_to_a_busy_one(lab, policy):
    host = lab.host(local="32M", policy=policy)
    idle = Steady(host, "idle", mib=28, seed=1)
    assert anonymous(idle.pid) >= 28 * MIB
    busy = Steady(host, "busy", mib=36, seed=2, busy=True)
    settle(lambda: anonymous(idle.pid) < 4 * MIB and anonymous(busy.pid) > 26 * MIB, "the move")
    busy.do("idle")
    idle.do("busy")
    settle(lambda: anonymous(idle.pid) > 26 * MIB, "the move back")
    all_finish(idle, busy)


def test_nothing_is_evicted_while_others_leave_room_unused(lab):
    host = lab.host(local="64M")
    guests = [Steady(host, f"g{i}", PRIVATE, mib=13, seed=i) for i in range(4)]
    assert host.stat()["evictions"] == 0
    all_finish(*guests)


def test_the_policies_that_watch_keep_hot_pages(lab):
    reads = {}
    for policy in POLICIES:
        host = lab.host(local="8M", policy=policy)
        guest = Steady(host, "g", PRIVATE, mib=32, hot=15, hot_share=90, writes=0)
        guest.do("work", 30000)
        before = guest.stat()["remote_reads"]
        guest.do("work", 60000)
        reads[policy] = guest.stat()["remote_reads"] - before
        guest.process.kill()
    assert 0 < reads["adaptive"] < reads["round-robin"], reads
    assert 0 < reads["clock"] < reads["round-robin"], reads


def test_max_is_a_ceiling_with_room_to_spare(lab):
    host = lab.host(local="128M")
    guest = Steady(host, "g", {"max": "8M"}, mib=32)
    guest.do("verify")
    stat = guest.wait_stat(lambda stat: stat["local_bytes"] <= 8 * MIB)
    assert stat["max_bytes"] == 8 * MIB and stat["remote_reads"] > 0
    assert anonymous(guest.pid) <= 9.5 * MIB
    guest.finish()


def test_min_is_a_floor_under_pressure(lab):
    host = lab.host(local="24M")
    protected = Steady(host, "protected", {"min": "12M"}, mib=20, seed=1)
    busy = Steady(host, "busy", mib=32, seed=2, busy=True)
    protected.wait_stat(lambda stat: stat["local_bytes"] <= 13 * MIB)
    busy.do("verify")
    assert protected.stat()["min_bytes"] == 12 * MIB
    assert anonymous(protected.pid) >= 11.5 * MIB
    all_finish(protected, busy)


def test_the_budget_can_be_changed_while_guests_run(lab):
    host = lab.host(local="64M")
    guest = Steady(host, "g", mib=32, busy=True, threads=2)
    assert host.stat()["evictions"] == 0
    host.set(local="8M")
    assert host.stat()["local_limit_bytes"] == 8 * MIB
    settle(lambda: anonymous(guest.pid) <= 9.5 * MIB, "the smaller budget")
    host.set(local="64M")
    guest.do("verify")
    settle(lambda: anonymous(guest.pid) >= 32 * MIB, "the larger budget")
    guest.finish()


def test_tables_take_at_most_24_bytes_a_page(lab):
    host = lab.host(local="64M")
    guest = Steady(host, "g", PRIVATE, mib=128, compressible=True)
    stat = guest.wait_stat(lambda stat: stat["remote_bytes"] >= 63 * MIB)
    assert stat["managed_bytes"] >= 128 * MIB
    assert 0 < stat["table_bytes"] <= 24 * stat["managed_bytes"] // PAGE
    guest.process.kill()


def test_zero_and_discarded_pages_cost_nothing(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = Steady(host, "g", mib=32, zero=50)
    host.wait_stat(lambda stat: stat["zero_saved_bytes"] >= 12 * MIB)
    assert blade.stat()["logical_bytes"] <= 17 * MIB
    assert host.stat()["shared_saved_bytes"] == 0
    guest.do("discard")
    blade.wait_stat(lambda stat: stat["logical_bytes"] < MIB)
    guest.do("verify")
    host.wait_stat(lambda stat: stat["remote_bytes"] < MIB and anonymous(guest.pid) < 6 * MIB)
    guest.finish()


def test_a_page_that_was_only_read_is_evicted_without_a_write(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = Steady(host, "g", PRIVATE, mib=24)
    guest.do("verify")
    before = guest.stat()
    guest.do("verify")
    after = guest.wait_stat(lambda stat: stat["evictions"] > before["evictions"] + 4000)
    assert after["remote_writes"] - before["remote_writes"] < 1500
    guest.finish()


def test_a_stopped_guest_blocks_nobody(lab):
    host = lab.host(local="16M")
    stopped = Steady(host, "stopped", {"share": "g"}, mib=24, seed=1, common=50, busy=True)
    stopped.process.pause()
    other = Steady(host, "other", {"share": "g"}, mib=16, seed=2, common=75)
    other.do("write")
    other.do("verify")
    assert {guest["name"] for guest in host.stat()["guests"]} == {"stopped", "other"}
    stopped.process.resume()
    all_finish(stopped, other)
    wait_empty(host)


def test_killed_guests_leak_nothing(lab, blade):
    host = lab.host(local="8M", blade=blade.uri)
    survivor = Steady(host, "survivor", {"share": "g"}, mib=16, common=50, busy=True, rate=2000)
    for seed in range(2, 7):
        victim = Steady(host, f"victim{seed}", {"share": "g"}, mib=16, seed=seed, common=50,
                        threads=3, busy=True, wait=seed % 2)
        victim.wait_stat(lambda stat: stat["evictions"] > 0)
        if seed % 3 == 0:
            victim.process.pause()
        victim.process.kill()
    host.wait_stat(lambda stat: len(stat["guests"]) == 1)
    survivor.wait_stat(lambda stat: stat["local_bytes"] + stat["shared_bytes"] > 6 * MIB)
    survivor.finish()
    wait_empty(host, blade)


def test_pages_stay_local_while_the_blade_is_full(lab):
    blade = lab.blade(capacity="16M")
    host = lab.host(local="4M", blade=blade.uri)
    guest = Steady(host, "g", mib=32, threads=2)
    guest.do("write")
    guest.do("verify")
    host.wait_stat(lambda stat: stat["over_budget_bytes"] >= 8 * MIB)
    host.expect_log(r"(?i)full|no room")
    assert blade.stat()["stored_bytes"] <= 16 * MIB
    guest.do("discard", 0, 24 * MIB // PAGE)
    host.wait_stat(lambda stat: stat["over_budget_bytes"] == 0 and anonymous(guest.pid) < 6 * MIB)
    guest.finish()
    wait_empty(host, blade)


def test_sizing_advice_agrees_with_runs_at_those_sizes(lab):
    host = lab.host(local="12M")
    guest = Steady(host, "g", PRIVATE, mib=32, writes=0)

    def reads_at(size):
        host.set(local=size)
        guest.do("work", 12000)
        before = guest.stat()["remote_reads"]
        guest.do("work", 12000)
        return guest.stat()["remote_reads"] - before

    today = reads_at(12 * MIB)
    advice = {entry["local_bytes"]: entry["remote_reads_percent"]
              for entry in guest.wait_stat(lambda stat: stat["advice"])["advice"]}
    assert min(advice) < 11 * MIB and max(advice) > 16 * MIB
    for size in sorted(advice):
        measured = 100 * reads_at(size) / today
        assert advice[size] == pytest.approx(measured, abs=25), (size, advice)
    guest.finish()
