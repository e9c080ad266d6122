"""Memory calls keep Linux's meaning, whether a page is local, shared or remote."""

import platform
import re

import pytest

from harness import MIB, program
from native import READY, anonymous, wait_empty

JEMALLOC = "/usr/lib/x86_64-linux-gnu/libjemalloc.so.2"

# See docs/limits.md.
NEED_LIBC = ["dont-fork"]
NEED_LIBC_WHEN_SHARED = ["free-then-write", "wipe-on-fork"]
if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (6, 11):
    NEED_LIBC_WHEN_SHARED += ["protect-none", "protect-read-only"]


@pytest.mark.parametrize("via", ["libc", "inline"])
def test_the_cases_agree_with_linux(lab, via):
    lab.execute([program("semantics"), via])


@pytest.mark.parametrize("via", ["libc", "syscall", "inline"])
@pytest.mark.parametrize("state", ["local", "shared", "remote", "remote-shared"])
def test_memory_calls(lab, state, via):
    host = lab.host(local="128M", scan_cpu=100)
    left_out = []
    if via == "inline":
        left_out = NEED_LIBC + (NEED_LIBC_WHEN_SHARED if "shared" in state else [])
    guest = host.guest([program("semantics"), via, *(f"-{case}" for case in left_out)],
                       no_share="shared" not in state)
    regions = int(guest.expect(r"regions: (\d+)").group(1))
    guest.expect(READY)
    host.wait_stat(lambda stat: stat["managed_bytes"] >= regions)
    if "shared" in state:
        host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 0.97 * regions / 2)
    if "remote" in state:
        host.set(local="1M")
        host.wait_stat(lambda stat: stat["local_bytes"] <= 1.1 * MIB)
    guest.send("press")
    guest.expect(READY)
    guest.finish()
    stat = host.stat()
    assert (stat["remote_reads"] > 0) == ("remote" in state)
    assert stat["cow_breaks"] > 0 or state != "shared"
    wait_empty(host)


@pytest.mark.parametrize("way, preload", [
    ("heap", ""), ("arenas", ""), ("large", ""), ("commit", ""),
    ("heap", JEMALLOC), ("large", JEMALLOC),
])
def test_allocators(lab, way, preload):
    host = lab.host(local="4M")
    guest = host.guest([program("allocate"), way], {"LD_PRELOAD": preload} if preload else None)
    guest.expect(READY)
    assert not preload or "libjemalloc" in open(f"/proc/{guest.pid}/maps").read()
    stat = host.wait_stat(lambda stat: stat["remote_bytes"] >= 18 * MIB
                          and anonymous(guest.pid) <= 6 * MIB)
    assert stat["table_bytes"] < 16 * MIB
    guest.finish()
    assert host.stat()["remote_reads"] > 0
    wait_empty(host)
