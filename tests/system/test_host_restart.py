"""A host that is killed while its guests share and page."""

import json

import pytest

from harness import MIB, program
from native import READY, Steady, all_do, all_finish, resident, wait_empty, wait_saved

GROUP = {"share": "g"}


def wait_for_paging(host, processes, pages):
    """Until each guest is with this host, and has then read `pages` more from the blade."""
    def reads(stat):
        for process in processes:
            assert process.running, process.stderr
        by_pid = {guest["pid"]: guest["remote_reads"] for guest in stat["guests"]}
        return [by_pid.get(process.pid, 0) for process in processes]

    before = reads(host.wait_stat(lambda stat: all(reads(stat))))
    return host.wait_stat(
        lambda stat: all(now >= then + pages for now, then in zip(reads(stat), before)))


@pytest.mark.parametrize("embedded", [False, True], ids=["shm-blade", "embedded"])
def test_guests_that_share_and_page_outlive_the_host(lab, embedded):
    blade = None if embedded else lab.blade()
    host = lab.host(local="12M", blade=blade and blade.uri, scan_cpu=100)
    host.set(local="64M")
    # The hot pages are the common ones, so frames stay in use while the rest is paged.
    guests = [Steady(host, f"g{seed}", GROUP, mib=20, seed=seed, common=25, hot=25, writes=0,
                     threads=2, busy=True, rate=5000) for seed in (1, 2)]
    wait_saved(host, 5)
    host.set(local="12M")
    for turn in range(3):
        wait_for_paging(host, [guest.process for guest in guests], 100)
        host.wait_stat(lambda stat: stat["shared_saved_bytes"] > MIB)
        host.kill()
        for guest in guests:
            guest.process.send(f"write {turn * 1500} 300 3")
        host.start()
        for guest in guests:
            guest.answer("write")
    all_do(guests, "verify")
    host.wait_stat(lambda stat: resident(*(guest.pid for guest in guests)) < 15 * MIB)
    all_finish(*guests)
    wait_empty(host, blade)


def test_evicted_frames_come_back_shared_under_the_next_host(lab, blade):
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100)
    guests = [Steady(host, f"g{seed}", GROUP, mib=16, seed=seed, common=100) for seed in (1, 2)]
    wait_saved(host, 16)
    host.set(local="4M")
    host.wait_stat(lambda stat: stat["local_bytes"] <= 4 * MIB)
    host.restart(kill=True)
    host.set(local="64M")
    all_do(guests, "verify")
    assert resident(*(guest.pid for guest in guests)) < 20 * MIB
    guests.append(Steady(host, "g3", GROUP, mib=16, seed=3, common=100))
    wait_saved(host, 32)
    all_finish(*guests)
    wait_empty(host, blade)


def test_the_next_host_frees_what_guests_left_meanwhile(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    killed, stopped = (Steady(host, f"g{seed}", GROUP, mib=16, seed=seed) for seed in (1, 2))
    stopped.process.pause()
    host.kill()
    killed.process.kill()
    host.start()
    blade.wait_stat(lambda stat: stat["logical_bytes"] <= 17 * MIB)
    stopped.process.resume()
    stopped.finish()
    wait_empty(host, blade)


@pytest.mark.parametrize("restarts", [5, pytest.param(100, marks=pytest.mark.long)])
def test_the_model_agrees_across_restarts(lab, blade, restarts):
    host = lab.host(local="8M", blade=blade.uri, scan_cpu=100)
    guests = [host.guest([program("model"), "--seed", seed, "--operations", 1000, "--interactive",
                          "--via", "libc"], share="g") for seed in (1, 2)]
    for guest in guests:
        guest.expect(READY)
        guest.send("go")
    for _ in range(restarts):
        wait_for_paging(host, guests, 500)
        host.restart(kill=True)
    for guest in guests:
        guest.close_stdin()
    for guest in guests:
        assert json.loads(guest.finish().splitlines()[-1])["read"] > 0
    wait_empty(host, blade)
