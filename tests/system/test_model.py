"""The seeded model test (tests/programs/model.h), under budgets far too small for it."""

import json

import pytest

from harness import MIB, options, program
from native import READY, faults, wait_empty

INJECTED = ("short-move:7", "failed-move:11", "hash-collision:5")
BASIC = "read,write,duplicate,zero,patch,tally,copy-in,copy-out,discard,unmap,map,renew"
# See docs/limits.md.
NEED_LIBC = "dont-fork"
NEED_LIBC_WHEN_SHARED = NEED_LIBC + ",free,wipe-on-fork,grow,move,move-keep,travel,protect"


def model(**settings):
    return [program("model"), *options(**{"via": "libc,syscall", **settings})]


def counts(guest):
    return json.loads(guest.finish(timeout=280).splitlines()[-1])


def test_the_model_agrees_with_linux(lab):
    done = counts(lab.spawn(model(via="libc,syscall,inline", operations=10000)))
    assert all(done.values()), done


@pytest.mark.parametrize("policy", ["adaptive", "clock", "round-robin"])
def test_paging_with_short_and_failed_moves(lab, policy):
    env = faults("short-move:5", "failed-move:7")
    blade = lab.blade()
    host = lab.host(local="1M", policy=policy, blade=blade.uri, env=env)
    command = model(seed=len(policy), threads=8, operations=5000, only=BASIC)
    counts(host.guest(command, env, no_share=True))
    stat = host.stat()
    assert stat["policy"] == policy
    assert stat["remote_reads"] > 1000 and stat["remote_writes"] > 1000
    assert stat["victim_selection_ns"] > 0
    assert stat["cow_breaks"] == 0
    wait_empty(host, blade)


@pytest.mark.parametrize("via", ["libc", "syscall", "inline"])
def test_every_operation_without_sharing(lab, via):
    host = lab.host(local="2M")
    without = NEED_LIBC if via == "inline" else None
    counts(host.guest(model(via=via, seed=len(via), operations=3000, without=without),
                      no_share=True))
    assert host.stat()["remote_reads"] > 1000
    wait_empty(host)


def run_sharing_models(lab, policy, local, env, seed, operations, **settings):
    """Two models of one group start out shared, and run until shared pages have been written."""
    blade = lab.blade()
    host = lab.host(local="64M", policy=policy, blade=blade.uri, scan_cpu=100, env=env)
    guests = [host.guest(model(seed=seed + i, operations=operations, interactive=True, **settings),
                         env, share="models") for i in range(2)]
    for guest in guests:
        guest.expect(READY)
    host.wait_stat(lambda stat: stat["shared_saved_bytes"] > 4 * MIB)
    host.set(local=local)
    for guest in guests:
        guest.send("go")
    host.wait_stat(lambda stat: stat["cow_breaks"] > 20 and stat["remote_reads"] > 1000
                   or not all(guest.running for guest in guests))
    for guest in guests:
        guest.close_stdin()
    for guest in guests:
        counts(guest)
    wait_empty(host, blade)


@pytest.mark.parametrize("policy, local, points", [
    ("adaptive", "4M", ()),
    ("adaptive", "12M", INJECTED),
    ("clock", "4M", INJECTED),
    ("round-robin", "8M", ("map-limit:1500",)),
])
def test_every_operation_with_sharing(lab, policy, local, points):
    run_sharing_models(lab, policy, local, faults(*points), seed=len(policy), operations=2500)


def test_inline_calls_on_shared_pages(lab):
    run_sharing_models(lab, "adaptive", "8M", None, seed=20, operations=2500, via="inline",
                       without=NEED_LIBC_WHEN_SHARED)


def test_pages_fetched_through_the_host(lab):
    key = lab.key_file()
    blade = lab.blade(listen=lab.tcp_uri(), key_file=key)
    host = lab.host(local="2M", blade=blade.uri, key_file=key)
    counts(host.guest(model(seed=30, operations=2000), share="models"))
    assert host.stat()["remote_reads"] > 1000
    wait_empty(host, blade)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 112, 2))
def test_many_seeds(lab, seed):
    policy = ["adaptive", "clock", "round-robin"][seed // 2 % 3]
    local = ["1M", "4M", "12M", "24M"][seed // 2 % 4]
    run_sharing_models(lab, policy, local, faults(*INJECTED), seed, operations=20000, threads=8)
