"""The host raises pagers' priority, and no guest gets much of a CPU through that."""

import os
import sys
from pathlib import Path

import pytest

from harness import wait_until
from native import Steady

RAISED = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK

# A mock guest that pages, and whose "pager" spins once it has been raised.
GREEDY = """
import os, sys, time, types
from pathlib import Path
import mock_guest as mock
Path("/proc/self/comm").write_text("memblade-pager")
guest = mock.MockGuest(types.SimpleNamespace(socket=sys.argv[1]))
guest.store(1, mock.page(1))
guest.channel[mock.FAULTS] = 1
while os.sched_getscheduler(0) & 0xff != os.SCHED_FIFO:
    time.sleep(0.02)
print("raised", flush=True)
if sys.argv[2] == "exec":
    os.execvp("sleep", ["sleep", "600"])
deadline = time.monotonic() + 3
while os.sched_getscheduler(0) & 0xff == os.SCHED_FIFO and time.monotonic() < deadline:
    pass
print("lowered" if time.monotonic() < deadline else "still raised", flush=True)
"""


@pytest.fixture
def host(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    if host.stat()["priority"] != "on":
        pytest.skip("this machine does not allow real-time priority")
    return host


def pager_of(guest):
    return next(int(path.parent.name) for path in Path(f"/proc/{guest.pid}/task").glob("*/comm")
                if path.read_text() == "memblade-pager\n")


def wait_raised(guest):
    def is_raised():
        guest.do("work", 5)
        return os.sched_getscheduler(pager_of(guest)) == RAISED

    wait_until(is_raised, "the pager to be raised")


def test_a_pager_is_raised_only_while_a_host_watches_it(lab, host):
    guest = Steady(host, "g", mib=16)
    wait_raised(guest)
    assert os.sched_getscheduler(guest.pid) == os.SCHED_OTHER
    assert host.stop() == 0
    assert os.sched_getscheduler(pager_of(guest)) != RAISED

    host.start()
    wait_raised(guest)
    host.kill()
    host.argv.append("--no-priority")
    host.start()
    assert host.stat()["priority"] == "off"
    assert RAISED not in map(os.sched_getscheduler, (pager_of(guest), host.pid))
    guest.finish()


@pytest.mark.parametrize("trick", ["spin", "exec"])
def test_a_guest_cannot_keep_the_priority_for_other_work(lab, host, trick):
    guest = lab.spawn([sys.executable, "-c", GREEDY, host.socket, trick],
                      env={"PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])})
    guest.expect("^raised")
    if trick == "spin":
        assert guest.expect("lowered|still raised").group() == "lowered"
    else:
        wait_until(lambda: os.sched_getscheduler(guest.pid) != RAISED, "it to be lowered")


def test_doctor_says_when_a_host_may_not_raise_priority(lab):
    host = lab.host(prefix=["prlimit", "--rtprio=0", "setpriv", "--bounding-set=-sys_nice"])
    assert host.stat()["priority"] == "denied"
    report = lab.memblade("doctor", "--host", host.socket).stdout
    assert "warn  priority:" in report and "CAP_SYS_NICE" in report
    Steady(host, "g", mib=20).finish()
