"""Identical pages are stored once: the states and transitions of the report's figure 4."""

import pytest

from harness import MIB, PAGE, descendants, pss, wait_until
from native import (READY, UNSUPPORTED, Steady, all_do, all_finish, anonymous, faults, mappings,
                    resident, steady, wait_empty, wait_saved)

GROUP = {"share": "g"}
SIZE = 16  # MiB
PAGES = SIZE * MIB // PAGE


@pytest.fixture
def blade(lab):
    return lab.blade(compress="none")


@pytest.fixture
def host(lab, blade):
    return lab.host(local="128M", blade=blade.uri, scan_cpu=100)


def twin(host, seed, run=GROUP, **settings):
    return Steady(host, f"g{seed}", run, **{"mib": SIZE, "seed": seed, "common": 100, **settings})


@pytest.fixture
def twins(host, blade):
    """Two guests whose pages are all local and shared. They must end right and leave nothing."""
    guests = twin(host, 1), twin(host, 2, shift=777)
    wait_saved(host, SIZE)
    yield guests
    all_finish(*guests)
    wait_empty(host, blade)


def push_out(host):
    """Sends nearly everything to the blade, then makes room for it to come back."""
    host.set(local="1M")
    host.wait_stat(lambda stat: stat["local_bytes"] <= MIB)
    host.set(local="128M")


def test_two_copies_of_256_mib_take_at_most_55_percent(lab):
    plain = lab.spawn(steady(mib=256, common=100))
    plain.expect(READY)
    unshared = 2 * plain.pss()
    plain.kill()

    host = lab.host(local="1G", scan_cpu=100)
    first, second = twin(host, 1, mib=256), twin(host, 2, mib=256)
    wait_saved(host, 256)
    everyone = [first.pid, second.pid, host.pid, *descendants(host.pid)]
    wait_until(lambda: pss(first.pid, second.pid) <= 0.55 * unshared, "PSS to halve")
    assert host.stat()["remote_bytes"] == 0
    print(f"with host and blade: {pss(*everyone) / unshared:.1%} of the unshared memory")

    first.do("write", 0, 4000, 7)
    second.do("write", 2000, 4000, 5)
    first.do("discard", 5000, 3000)
    second.do("discard", 1000, 2000, 3)
    all_finish(first, second)


def test_a_write_makes_a_shared_page_private(host, twins):
    first, second = twins
    first.do("write", 0, PAGES // 2)
    stat = first.wait_stat(lambda stat: stat["local_bytes"] >= SIZE // 2 * MIB)
    assert stat["cow_breaks"] > 0 and second.stat()["cow_breaks"] == 0
    host.wait_stat(lambda stat: stat["shared_saved_bytes"] <= SIZE // 2 * MIB)
    second.do("verify")

    first.do("restore")
    wait_saved(host, SIZE)


def test_shared_pages_leave_once_and_come_back_shared(host, blade, twins):
    push_out(host)
    assert resident(*(guest.pid for guest in twins)) < 4 * MIB
    assert host.stat()["remote_writes"] <= 1.1 * PAGES
    assert blade.stat()["logical_bytes"] <= 1.1 * SIZE * MIB

    # The host cannot be asked to stop scanning, but a copy for each guest would show at once.
    all_do(twins, "verify")
    assert anonymous(*(guest.pid for guest in twins)) < 4 * MIB
    assert resident(*(guest.pid for guest in twins)) <= (SIZE + 4) * MIB
    stat = wait_saved(host, SIZE)
    assert 0.9 * PAGES <= stat["remote_reads"] <= 1.1 * PAGES
    assert stat["cow_breaks"] < 16  # the twins' own heaps have a few pages in common too


def test_a_write_makes_a_remote_shared_page_local_and_private(host, twins):
    push_out(host)
    twins[0].do("write")
    twins[0].wait_stat(lambda stat: stat["local_bytes"] >= SIZE * MIB)
    twins[1].do("verify")


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("command", ["discard", "zero"])
def test_shared_pages_can_become_zeros(host, twins, command, remote):
    if remote:
        push_out(host)
    twins[0].do(command, 100, 1000)
    twins[0].do(command, 2000, 300, 3)
    all_do(twins, "verify")


def test_frames_outlive_the_guest_that_they_came_from(host, twins):
    twins[0].finish()
    push_out(host)
    twins[1].do("verify")
    twins[1].do("fork")


def test_a_forked_child_reads_evicted_frames(host, twins):
    push_out(host)
    twins[0].do("fork")
    twins[1].do("verify")


def test_a_local_page_that_the_blade_already_has_takes_no_new_slot(host, blade):
    first = twin(host, 1)
    push_out(host)
    second = twin(host, 2, {**GROUP, "max": "1M"})
    push_out(host)
    assert blade.stat()["stored_bytes"] <= 1.2 * SIZE * MIB
    all_finish(first, second)
    wait_empty(host, blade)


def test_pages_that_met_on_the_blade_end_up_shared_locally(lab, blade):
    host = lab.host(local="1M", blade=blade.uri, scan_cpu=100)
    guests = twin(host, 1), twin(host, 2)
    assert blade.stat()["stored_bytes"] <= 1.2 * SIZE * MIB
    host.set(local="128M")
    all_do(guests, "verify")
    wait_saved(host, SIZE)
    wait_until(lambda: resident(*(guest.pid for guest in guests)) <= (SIZE + 4) * MIB, "one copy")
    all_finish(*guests)
    wait_empty(host, blade)


def test_a_guest_without_a_group_shares_with_itself(host):
    guest = twin(host, 1, {}, period=PAGES // 4)
    wait_saved(host, SIZE * 3 / 4)
    guest.do("write", 0, PAGES, 9)
    guest.finish()


def test_local_zero_pages_are_dropped_and_counted_apart(host):
    guest = Steady(host, "g", mib=SIZE, zero=50)
    stat = host.wait_stat(lambda stat: stat["zero_saved_bytes"] >= 0.97 * SIZE / 2 * MIB)
    assert stat["shared_saved_bytes"] == 0
    wait_until(lambda: anonymous(guest.pid) < (SIZE / 2 + 2) * MIB, "the zeros to go")
    guest.do("write")
    guest.finish()


@pytest.mark.parametrize("runs", [
    ({"share": "a"}, {"share": "b"}), ({}, {}), ({"no_share": True}, {"no_share": True}),
], ids=["other-groups", "no-group", "no-share"])
def test_guests_of_different_groups_share_nothing(host, blade, runs):
    apart = [twin(host, seed, run) for seed, run in enumerate(runs)]
    # These two come later, so once they are shared the scanner has had its chance at the others.
    together = [twin(host, seed, {"share": "c"}) for seed in (3, 4)]
    wait_saved(host, SIZE)
    for guest in apart:
        assert guest.stat()["shared_bytes"] == 0
        assert anonymous(guest.pid) >= SIZE * MIB
    push_out(host)
    assert blade.stat()["stored_bytes"] >= (3 * SIZE - 2) * MIB
    all_finish(*apart, *together)


def test_everyone_writes_to_every_shared_page_at_once(host, blade):
    budget = 48 * MIB
    guests = []
    for seed in range(5):
        guests.append(twin(host, seed))
        wait_saved(host, seed * SIZE)
    host.set(local=budget)
    all_do(guests, "write")
    assert resident(*(guest.pid for guest in guests)) <= 1.05 * budget + len(guests) * MIB / 2
    stat = host.wait_stat(lambda stat: stat["remote_bytes"] >= 5 * SIZE * MIB - budget)
    assert stat["local_peak_bytes"] <= 1.05 * budget
    all_finish(*guests)
    wait_empty(host, blade)


def test_pinned_pages_stay_local_and_private(lab, host):
    if lab.execute(["sh", "-c", 'echo pin 0 1 | "$@"', "sh", *steady(mib=1)],
                   status=None).returncode == UNSUPPORTED:
        pytest.skip("no io_uring to pin pages with")
    pinned = twin(host, 1)
    pinned.do("pin", 0, PAGES // 4)
    other = twin(host, 2)
    wait_saved(host, SIZE * 3 / 4)
    host.set(local="2M")
    stat = pinned.wait_stat(lambda stat: stat["pinned_skips"] and stat["remote_bytes"] > 8 * MIB)
    assert stat["local_bytes"] >= SIZE // 4 * MIB
    assert anonymous(pinned.pid) >= SIZE // 4 * MIB
    pinned.do("unpin")
    host.wait_stat(lambda stat: stat["local_bytes"] <= 2 * MIB)
    all_finish(pinned, other)


def test_a_hash_collision_shares_nothing_wrong(lab):
    env = faults("hash-collision:2")
    host = lab.host(local="128M", scan_cpu=100, env=env)
    guests = [twin(host, seed, env=env, common=50) for seed in (1, 2)]
    host.wait_stat(lambda stat: stat["scanned_pages"] >= 2 * PAGES)
    all_do(guests, "verify")
    push_out(host)
    all_finish(*guests)
    wait_empty(host)


@pytest.mark.parametrize("mib, limit", [(32, 2000), (320, None)])
def test_scattered_duplicates_reach_the_map_count_limit(lab, mib, limit):
    env = faults(f"map-limit:{limit}") if limit else None
    limit = limit or int(open("/proc/sys/vm/max_map_count").read())
    if mib * MIB // PAGE < limit:
        pytest.skip(f"vm.max_map_count is {limit}, too many to reach")
    host = lab.host(local="1G", scan_cpu=100, env=env)
    guests = [twin(host, seed, env=env, mib=mib, common=50, scatter=True) for seed in (1, 2)]
    stat = host.wait_stat(lambda stat: stat["unshared_bytes"] > 0 < stat["shared_saved_bytes"])
    assert stat["unshared_bytes"] <= mib * MIB
    assert all(len(mappings(guest.pid)) < limit for guest in guests)
    all_do(guests, "write")
    all_finish(*guests)
    wait_empty(host)


def test_scattered_writes_to_a_long_shared_run_stay_under_the_limit(lab):
    env = faults("map-limit:2000")
    host = lab.host(local="128M", scan_cpu=100, env=env)
    guests = [twin(host, seed, env=env) for seed in (1, 2)]
    wait_saved(host, SIZE)
    guests[0].do("write", 0, PAGES, 2)
    guests[1].do("discard", 0, PAGES, 2)
    assert all(len(mappings(guest.pid)) < 2000 for guest in guests)
    all_finish(*guests)
