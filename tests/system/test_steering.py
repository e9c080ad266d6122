"""Changing guests and hosts while they run: set, SIGHUP, and the checks that come first."""

import grp
import re
import signal
import sys
from pathlib import Path

import pytest

from harness import MIB, memory, options, wait_until
from native import READY, Steady, all_finish, anonymous, as_user, public_copy

LIMITS = ("min_bytes", "max_bytes", "weight", "slowdown_limit_ppm", "home")
MEMBERS = grp.getgrnam("users")
HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
ASKS_FOR_HUGE_PAGES = """
import mmap, os, select, sys, zlib
held = mmap.mmap(-1, 128 << 20, flags=mmap.MAP_PRIVATE)
held.madvise(mmap.MADV_HUGEPAGE)
for _ in range(128):
    held.write(os.urandom(1 << 20))
checksum = zlib.crc32(held)
print("ready", flush=True)
while not select.select([sys.stdin], [], [], 1)[0]:
    assert zlib.crc32(held) == checksum
assert zlib.crc32(held) == checksum
"""


def limits(host):
    stat = host.stat()
    return [stat["local_limit_bytes"],
            *([guest[key] for key in LIMITS] for guest in stat["guests"])]


def refusal(lab, host, words, status=1):
    before = limits(host)
    error = lab.memblade("set", "--host", host.socket, *words.split(), status=status).stderr
    assert limits(host) == before
    return error


def test_a_guests_limits_change_at_once_and_outlive_the_host(lab, blade):
    host = lab.host(local="64M", blade=blade.uri)
    guest = Steady(host, "g", mib=24)
    host.set(guest=guest.pid, min="2M", max="8M", weight=7, slowdown="0.01%")
    wait_until(lambda: anonymous(guest.pid) < 9.5 * MIB, "the new ceiling")
    host.restart(kill=True)
    guest.do("verify")
    assert limits(host)[1] == [2 * MIB, 8 * MIB, 7, 100, 0]
    assert anonymous(guest.pid) < 9.5 * MIB
    assert re.search(r"^g +\S+ +\S+ +2\.0M +8\.0M +\S+ +7 +0\.01%$",
                     lab.memblade("stat", "--host", host.socket).stdout, re.M)
    host.set(guest="g", max="off", slowdown="off")
    guest.do("verify")
    assert anonymous(guest.pid) >= 24 * MIB
    guest.finish()


def test_a_bad_request_names_its_cause_and_changes_nothing(lab):
    host = lab.host(local="32M")
    twins = [Steady(host, "twin", mib=9) for _ in range(2)]
    Steady(host, "g", {"min": "16M", "max": "24M"}, mib=9)
    for words, hint in [
        ("--guest nobody --weight 2", "no guest has the name or PID 'nobody'"),
        ("--guest twin --weight 2", f"ambiguous.*{twins[0].pid} and {twins[1].pid}"),
        (f"--guest {twins[0].pid} --weight 2 --min 17M", "more than the 16.0 MiB"),
        ("--guest g --weight 2 --max 8M", "larger than its --max"),
        ("--local 8M --slowdown 5", "less than the --min"),
    ]:
        assert re.search(hint, refusal(lab, host, words))
    for words, hint in [
        ("--guest g", "nothing to set"),
        ("--weight 2", "--guest NAME"),
        ("--guest g --weight 0", "from 1 to 10000"),
        ("--guest g --slowdown 100%", "such as 5%"),
        ("--guest g --slowdown -1", "such as 5%"),
        ("--guest g --local 8M", "drop --guest"),
        ("--keep-free 100%", "under 100"),
        ("--keep-free 20", "add a unit"),
        ("--local 8M --dry-run", "only with --lost"),
    ]:
        assert hint in refusal(lab, host, words, status=2)


def test_users_change_only_their_own_guests_within_the_operators_bounds(lab):
    host = lab.host(local="40M", socket_group=MEMBERS.gr_name, user_max_weight=4)
    folder = public_copy(lab, "steady")

    def memblade(uid):
        return [*as_user(uid, [MEMBERS.gr_gid]), folder / "memblade"]

    def attempt(uid, words, status):
        return lab.execute([*memblade(uid), "set", "--host", host.socket, *words.split()],
                           status=status).stderr

    run = [*memblade(1), "run", *options(host=host.socket, name="g")]
    lab.spawn([*run, "--", folder / "steady", "--mib", 9], cwd=lab.dir).expect(READY)
    assert "--user-max-weight" in lab.execute([*run, "--weight=5", "--", "true"], 125).stderr
    attempt(1, "--guest g --weight 4 --min 1M", 0)
    assert "another user's" in attempt(2, "--guest g --weight 1", 1)
    assert "--user-max-weight" in attempt(1, "--guest g --weight 5", 1)
    assert "lets users reserve" in attempt(1, "--guest g --min 38M", 1)
    assert "use sudo" in attempt(1, "--home", 1)
    host.set(guest="g", max="8M", slowdown=5)
    for words in "--max 9M", "--max off", "--slowdown 4", "--slowdown off", "--home":
        assert "operator has set" in attempt(1, f"--guest g {words}", 1)
    attempt(1, "--guest g --max 4M --slowdown 6", 0)
    attempt(1, "--guest g --max 8M", 0)
    assert limits(host)[1] == [MIB, 8 * MIB, 4, 60000, 0]


def test_a_guest_comes_home_and_stays_until_the_next_set(lab, blade):
    host = lab.host(local="40M", blade=blade.uri)
    guest = Steady(host, "g", {"max": "4M", "slowdown": 50}, mib=24, seed=1)
    assert "add --max off" in refusal(lab, host, "--guest g --home")
    greedy = Steady(host, "greedy", {"weight": 100}, mib=48, seed=2, busy=True)
    assert "cannot fit" in refusal(lab, host, "--home")
    host.set(guest="g", max="off", home=True)
    assert guest.stat()["remote_bytes"] == 0 and anonymous(guest.pid) >= 24 * MIB
    evictions = guest.stat()["evictions"]
    host.restart()
    greedy.do("verify")
    assert guest.stat()["evictions"] == evictions
    host.set(guest="g", weight=1)
    guest.wait_stat(lambda stat: stat["remote_bytes"] > 16 * MIB)
    all_finish(guest, greedy)


def test_after_the_whole_host_is_home_its_blade_can_go(lab, blade):
    host = lab.host(local="64M", blade=blade.uri, scan_cpu=100)
    guests = [Steady(host, f"g{i}", {"share": "g"}, mib=16, seed=i, common=50) for i in (1, 2)]
    host.wait_stat(lambda stat: stat["shared_bytes"] >= 7 * MIB)
    host.set(local="2M")
    host.wait_stat(lambda stat: stat["local_bytes"] <= 2 * MIB)
    done = lab.memblade("set", "--host", host.socket, "--local", "64M", "--home")
    assert "every page is local" in done.stderr
    blade.kill()
    all_finish(*guests)


@pytest.mark.long
def test_memory_that_has_come_home_is_in_huge_pages_again(lab, blade):
    if not HUGE_PAGES.exists() or "[never]" in HUGE_PAGES.read_text():
        pytest.skip("needs transparent huge pages")
    host = lab.host(local=None, blade=blade.uri)
    guest = host.guest([sys.executable, "-c", ASKS_FOR_HUGE_PAGES], name="g")
    guest.expect("ready")
    host.set(guest="g", max="16M")
    wait_until(lambda: memory(guest.pid)["AnonHugePages"] < 16 * MIB, "the squeeze")
    host.set(guest="g", max="off", home=True)
    wait_until(lambda: memory(guest.pid)["AnonHugePages"] >= 0.8 * 128 * MIB, "huge pages", 90)
    guest.finish()


def test_sighup_applies_a_good_file_and_nothing_of_a_bad_one(lab):
    first, second = lab.blade(), lab.blade()
    config = lab.path("host.conf")

    def reload(text, log):
        config.write_text(text)
        host.signal(signal.SIGHUP)
        host.expect_log(log)

    config.write_text(f"local = 4M\nblade = {first.uri}\n")
    host = lab.host(local=None, config=config)
    guest = Steady(host, "g", {"min": "3M"}, mib=16)
    before = limits(host)
    reload(f"local = 8M\nblade = {second.uri}\nslowdwn = 5\n", r"(?s)conf:3: .*nothing has changed")
    reload(f"local = 2M\nblade = {second.uri}\n", "nothing has changed: .*--min")
    reload("local = 8M\nblade = nonsense://x\n", "(?s)nonsense.*nothing has changed")
    assert limits(host) == before
    assert [blade["uri"] for blade in host.stat()["blades"]] == [first.uri]
    reload(f"local = 6M\nblade = {second.uri}\npolicy = clock\n", "(?s)'policy'.*restart.*reloaded")
    host.wait_stat(lambda stat: [blade["uri"] for blade in stat["blades"]] == [second.uri])
    assert host.stat()["local_limit_bytes"] == 6 * MIB
    first.kill()
    guest.finish()


def test_check_and_dry_run_tell_what_a_dead_blade_costs(lab, blade):
    host = lab.host(local="32M", blade=blade.uri)
    Steady(host, "safe", mib=9, seed=1)
    Steady(host, "paged", {"max": "4M"}, mib=16, seed=2)
    check = ["stat", "--host", host.socket, "--check"]
    assert lab.memblade(*check).stdout == "OK\n"
    blade.kill()
    host.wait_stat(lambda stat: stat["alarms"])
    assert re.search(r"^ALARM .* is down", lab.memblade(*check, status=1).stdout, re.M)
    listed = lab.memblade("set", "--host", host.socket, "--lost", blade.uri, "--dry-run").stdout
    assert re.match(r"paged \(pid \d+\) would lose \d+ pages, 12\.\d MiB\nNothing", listed)
    stat = host.stat()
    assert (stat["lost_pages"], stat["blades"][0]["state"]) == (0, "down")
    assert refusal(lab, host, "--lost shm:/nowhere --dry-run")
