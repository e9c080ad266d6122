"""Guests of users other than root, who get userfaultfd from a root host that admits them."""

import grp
import os

import pytest

from harness import MIB, options, wait_until
from native import READY, anonymous, as_user, public_copy, wait_empty, wait_for_daemon, wait_saved

# Accounts that every Debian system has.
DAEMON, BIN, SYS = 1, 2, 3
MEMBERS = grp.getgrnam("users")


@pytest.fixture
def folder(lab):
    return public_copy(lab, "steady", "model", "semantics", "lifecycle")


@pytest.fixture
def start(lab, folder):
    def start(host, uid, command, groups=(MEMBERS.gr_gid,), **run_options):
        return lab.spawn([*as_user(uid, groups), folder / "memblade", "run",
                          *options(host=host.socket, **run_options), "--",
                          folder / command[0], *command[1:]], "guest", cwd=lab.dir)
    return start


@pytest.fixture
def host(lab):
    return lab.host(local="4M", socket_group=MEMBERS.gr_name)


def test_a_member_pages_and_forks(host, start):
    guest = start(host, DAEMON, ["lifecycle", "fork", "exec", "daemonize", "close-range", "pause"])
    assert guest.wait() == 0
    pid = wait_for_daemon(guest)
    host.wait_stat(lambda stat: stat["remote_bytes"] > 11 * MIB and anonymous(pid) < 6 * MIB)
    guest.close_stdin()
    wait_until(lambda: "survived" in guest.stdout, "the daemon to verify its memory")
    wait_empty(host)


def test_memory_calls_keep_their_meaning_for_a_member(host, start):
    host.set(local="1M")
    start(host, DAEMON, ["semantics", "libc"]).finish()
    assert host.stat()["remote_reads"] > 0
    wait_empty(host)


def test_the_model_agrees_for_a_member(host, start):
    start(host, DAEMON, ["model", "--via", "libc,syscall", "--operations", 3000]).finish()
    assert host.stat()["remote_reads"] > 0
    wait_empty(host)


def test_a_non_member_is_told_the_fix(host, start):
    guest = start(host, DAEMON, ["steady"], groups=())
    assert guest.finish(125) == ""
    assert "group" in guest.stderr


def test_a_private_host_without_userfaultfd_access_names_the_fix(lab, folder):
    if open("/proc/sys/vm/unprivileged_userfaultfd").read().strip() == "1" or \
            os.path.exists("/dev/userfaultfd") and os.stat("/dev/userfaultfd").st_mode & 0o006:
        pytest.skip("every user has userfaultfd on this machine")
    result = lab.execute([*as_user(DAEMON), folder / "memblade", "run", "--", folder / "steady"],
                         status=125, cwd=lab.dir)
    assert "userfaultfd" in result.stderr and result.stdout == ""


def test_the_host_decides_who_may_join_a_group(lab, start):
    host = lab.host(local="64M", socket_group=MEMBERS.gr_name, scan_cpu=100,
                    allow=["web=daemon,bin", "db=@users"])
    command = ["steady", "--mib", 16, "--common", 100]
    guests = [start(host, uid, command, share="web") for uid in (DAEMON, BIN)]
    wait_saved(host, 16)

    refused = start(host, SYS, command, share="web")
    assert refused.finish(125) == ""
    assert "web" in refused.stderr and "--allow" in refused.stderr

    guests.append(start(host, SYS, command, share="db", name="by-unix-group"))
    guests[-1].expect(READY)
    assert host.guest_stat("by-unix-group")["group"] == "db"
    for guest in guests:
        guest.finish()


def test_without_a_rule_users_do_not_share_with_each_other(lab, start):
    host = lab.host(local="128M", socket_group=MEMBERS.gr_name, scan_cpu=100)
    command = ["steady", "--mib", 16, "--common", 100]
    stranger = start(host, BIN, command, share="g", name="stranger")
    stranger.expect(READY)
    guests = [start(host, DAEMON, command, share="g") for _ in range(2)]
    wait_saved(host, 16)
    assert host.guest_stat("stranger")["shared_bytes"] == 0
    for guest in stranger, *guests:
        guest.finish()
