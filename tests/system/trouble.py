"""What the failure tests share."""

import mmap
import signal
import subprocess

import pytest

from harness import MIB, PAGE
from native import Steady

GUEST_MIB = 12
MEMORY_ERRORS = (3, -signal.SIGBUS)  # steady's status, unless its handler's pages are lost too


def after_mounting(*mount):
    """A prefix that runs a command with one more mount, which only it sees."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("no mount namespaces")
    words = " ".join(map(str, mount))
    return ["unshare", "--mount", "sh", "-c", f'mount {words} && exec "$@"', "sh"]


def paging_guest(host, name="guest", busy=True, **settings):
    """Most of it is remote, and unless told otherwise it keeps checking itself."""
    guest = Steady(host, name, mib=GUEST_MIB, busy=busy, rate=2000, **settings)
    guest.wait_stat(lambda stat: stat["remote_bytes"] >= (GUEST_MIB - 6) * MIB)
    return guest


def blade_in(stat, uri):
    (blade,) = [blade for blade in stat["blades"] if blade["uri"] == uri]
    return blade


def wait_state(host, uri, state):
    return host.wait_stat(lambda stat: blade_in(stat, uri)["state"] == state)


def wait_all_up(host):
    return host.wait_stat(lambda stat: all(blade["state"] == "up" for blade in stat["blades"]))


def wait_alarm(host, words):
    return host.wait_stat(lambda stat: any(words in alarm for alarm in stat["alarms"]))


def wait_well(host):
    return host.wait_stat(lambda stat: not stat["alarms"] and not stat["missing_copies"])


def flip_bits(path):
    """One in each page of the file that looks like a guest's random bytes."""
    flipped = 0
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as data:
        for start in range(0, len(data) - PAGE + 1, PAGE):
            if data[start:start + PAGE].count(0) < 48:
                data[start + PAGE // 2] ^= 4
                flipped += 1
        data.flush()
    assert flipped > 100
