"""What programs do to their whole process: fork, exec, daemonize, close, drop privileges."""

import os
from pathlib import Path

import pytest

from harness import MIB, PAGE, descendants, program, wait_until
from native import NOBODY, READY, anonymous, public_copy, wait_empty, wait_for_daemon

FILLED = 16 * MIB

ACTIONS = [
    "close-each", "replace-each", "close-range fork", "close-from", "close-by-syscall",
    "close-inline", "own-descriptors", "few-descriptors fork", "daemonize close-range",
    "fork fork no-children", "drop-privileges fork", "chroot fork", "exec",
    "exec-without-environment", "fork exec", "fail-to-exec", "lock-everything unlock-everything",
    "take-every-signal no-children", "fork-inline", "fork-while-unmapping",
    "exec-descriptor", "map-under-signals",
]


@pytest.fixture
def host(lab):
    return lab.host(local="4M")


def paused_at_the_end(host, actions):
    guest = host.guest([program("lifecycle"), *actions.split(), "pause"])
    if "daemonize" not in actions:
        guest.expect(READY)
    return guest, wait_for_daemon(guest)


@pytest.mark.parametrize("actions", ACTIONS)
def test_memory_stays_right_and_managed(host, actions):
    guest, pid = paused_at_the_end(host, actions)
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 0.7 * FILLED and anonymous(pid) < 6 * MIB)
    guest.finish()
    wait_until(lambda: "survived" in guest.stdout, "the last process to verify its memory")
    wait_empty(host)
    assert host.stat()["remote_reads"] > 0


@pytest.mark.parametrize("actions", ["leave-main-thread", "exit-only-thread",
                                     "fork leave-main-thread"])
def test_the_pager_keeps_no_program_alive(host, actions):
    assert "survived" in host.guest([program("lifecycle"), *actions.split()]).finish()
    wait_empty(host)
    assert host.stat()["remote_reads"] > 0


def test_no_thread_keeps_privileges_that_the_program_dropped(host):
    guest, pid = paused_at_the_end(host, "drop-privileges")
    statuses = list(Path(f"/proc/{pid}/task").glob("*/status"))
    assert len(statuses) > 1
    nobody = "\nUid:" + f"\t{NOBODY}" * 4
    wait_until(lambda: all(nobody in path.read_text() for path in statuses), "every thread's uid")
    guest.finish()


def test_a_program_started_after_dropping_privileges_is_not_silently_unmanaged(lab, host):
    folder = public_copy(lab, "lifecycle")
    guest = lab.spawn([folder / "memblade", "run", "--host", host.socket, "--",
                       folder / "lifecycle", "drop-privileges", "exec", "pause"])
    guest.expect(READY)
    host.wait_stat(lambda stat: "memblade" in guest.stderr or anonymous(guest.pid) < 6 * MIB)
    assert "survived" in guest.finish()


def test_fork_shares_remote_pages_by_reference(lab):
    blade = lab.blade(compress="none")
    host = lab.host(local="4M", blade=blade.uri)
    guest = host.guest([program("lifecycle"), "pause", "fork-and-hold"], no_share=True)
    guest.expect(READY)
    before = host.wait_stat(lambda stat: stat["remote_bytes"] >= 0.7 * FILLED)
    guest.send("fork")
    guest.expect(READY)
    family = [guest.pid, *descendants(guest.pid)]
    assert len(family) == 4
    after = host.wait_stat(lambda stat: len(stat["guests"]) == 4 and anonymous(*family) < 7 * MIB)
    assert (after["remote_reads"] - before["remote_reads"]) * PAGE < 2 * MIB
    assert blade.stat()["logical_bytes"] <= FILLED + 4 * 4 * MIB
    guest.finish()
    wait_empty(host, blade)


def test_a_small_program_gets_no_pager(host):
    guest = host.guest([program("steady"), "--mib", 2])
    guest.expect(READY)
    assert os.listdir(f"/proc/{guest.pid}/task") == [str(guest.pid)]
    assert descendants(guest.pid) == []
    assert host.stat()["managed_bytes"] == 0
    guest.finish()
