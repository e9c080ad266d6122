"""What the pager does when it must wait, runs out of something, or can save a write."""

import resource
import sys
from pathlib import Path

import pytest

from harness import MIB, PAGE, wait_until
from native import Steady, all_finish, anonymous, wait_saved

FAMILY = """
import hashlib, os, sys
data = bytearray(os.urandom(32 << 20))
digest = hashlib.md5(data).digest()
reader, writer = os.pipe()
for _ in range(8):
    if os.fork() == 0:
        os.close(writer)
        os.read(reader, 1)
        os._exit(hashlib.md5(data).digest() != digest)
print("forked", flush=True)
sys.stdin.readline()
os.close(writer)
sys.exit(any(os.wait()[1] for _ in range(8)))
"""


@pytest.mark.parametrize("absent, words", [("blade", "a remote page"), ("host", "its host")])
def test_a_long_wait_is_explained_on_stderr(lab, absent, words):
    blade = lab.blade(listen=lab.tcp_uri(), insecure=True)
    host = lab.host(local="4M", blade=blade.uri, insecure=True)
    guest = Steady(host, "patient", mib=16)
    if absent == "blade":
        blade.pause()
    else:
        host.kill()
    guest.process.send("verify")
    guest.process.expect_log(f"patient waits for {words}")
    if absent == "blade":
        blade.resume()
    else:
        host.start()
    guest.answer("verify")
    guest.finish()


def test_no_page_is_dropped_as_clean_when_its_blade_has_just_died(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = Steady(host, "reader", {"no_share": True}, mib=16)
    host.set(local="64M")
    guest.do("verify")
    assert blade.stat()["logical_bytes"] > 8 * MIB
    guest.process.pause()
    host.set(local="1M")
    host.pause()  # so that nobody tells the guest
    blade.kill()
    guest.process.resume()
    guest.do("status")
    host.resume()
    host.wait_stat(lambda stat: stat["over_budget_bytes"] and stat["alarms"])
    guest.finish()


@pytest.mark.parametrize("store", ["embedded", "tcp"])
def test_a_sweep_writes_nothing_back_and_spares_the_hot_pages(lab, store):
    blade = store == "tcp" and lab.blade(listen=lab.tcp_uri(), insecure=True)
    host = lab.host(local="24M", **({"blade": blade.uri, "insecure": True} if blade else {}))
    guest = Steady(host, "vm", {"no_share": True}, mib=96, hot=10, hot_share=100, writes=0)
    guest.do("work", 100000)
    before = guest.stat()
    guest.do("verify")
    swept = guest.stat()
    guest.do("work", 100000)
    assert swept["remote_reads"] - before["remote_reads"] > 60 * MIB // PAGE
    assert swept["remote_writes"] - before["remote_writes"] < 5 * MIB // PAGE
    assert guest.stat()["remote_reads"] - swept["remote_reads"] < 2 * MIB // PAGE
    guest.finish()


@pytest.mark.parametrize("local", ["64M", "8M"])
def test_a_fork_does_not_multiply_pages(lab, blade, local):
    host = lab.host(local=local, blade=blade.uri)
    guest = host.guest([sys.executable, "-c", FAMILY], no_share=True)
    guest.expect("forked")
    host.wait_stat(lambda stat: len(stat["guests"]) == 9 and not stat["over_budget_bytes"]
                   and all(child["local_bytes"] for child in stat["guests"]))
    assert blade.stat()["stored_bytes"] < 48 * MIB  # about one copy, not nine
    guest.finish()


@pytest.mark.parametrize("limit", ["descriptors", "address space"])
def test_pages_come_back_when_the_program_has_run_out(lab, limit):
    host = lab.host(local="64M", scan_cpu=100)
    guests = [Steady(host, f"twin{seed}", {"share": "g"}, mib=16, seed=seed, common=50)
              for seed in (1, 2)]
    wait_saved(host, 8)
    pid = guests[0].pid
    if limit == "descriptors":
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (0, 0))
    else:
        mapped = int(Path(f"/proc/{pid}/statm").read_text().split()[0]) * PAGE
        resource.prlimit(pid, resource.RLIMIT_AS, (mapped, mapped))
    host.set(local="2M")
    wait_until(lambda: anonymous(pid) < 4 * MIB)
    guests[0].do("write")
    assert guests[0].stat()["cow_breaks"] > 0
    all_finish(*guests)
