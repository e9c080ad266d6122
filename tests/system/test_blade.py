"""The blade process: bad peers, bad options, its operator, its backing and its memory."""

import json
import os
import random
import socket

import pytest

from blade_peer import (ABSENT, DAMAGED, DROP, FULL, GET, HEADER, OK, PUT, REFUSAL, RESULTS,
                        Connection, Peer, batch, hello, message)
from harness import MEMBLADE, MIB, PAGE, free_port, wait_until


def random_pages(count, seed=1):
    source = random.Random(seed)
    return {key: source.randbytes(PAGE) for key in range(1, count + 1)}


PAGES = random_pages(64)


def test_bad_peers_are_refused_and_counted_while_a_host_carries_on(lab):
    blade = lab.blade(listen=lab.tcp_uri(), insecure=True)
    host = Peer(lab, blade.uri)
    assert host.ask(PUT, PAGES) == {OK}
    silent = Connection(lab, blade.uri)
    stalled = Peer(lab, blade.uri, host=2)
    stalled.writer.send(batch(PUT, PAGES)[:5000])

    for data, reason in [(hello(version=2), b"version 1, not 2"),
                         (b"GET / HTTP/1.1\r\nHost: blade\r\n\r\n", b"another protocol"),
                         (batch(GET, {1: PAGES[1]}), b"not memblade's protocol"),
                         (hello()[:40], b"truncated")]:
        stranger = Connection(lab, blade.uri)
        stranger.send(data)
        stranger.socket.shutdown(socket.SHUT_WR)
        assert reason in stranger.receive(REFUSAL)
        blade.expect_log(reason.decode())
    for data in HEADER.pack(PUT, 1, 1 << 31, 0), message(DROP, bytes(16), count=60000):
        rogue = Peer(lab, blade.uri, host=3)
        rogue.writer.send(data)
        rogue.writer.receive(REFUSAL)
    assert b"silent" in silent.receive(REFUSAL)
    assert b"silent" in stalled.writer.receive(REFUSAL)

    refused = blade.stat()["refused"]
    assert (refused["version"], refused["malformed"], refused["silent"]) == (1, 5, 2)
    assert host.ask(GET, PAGES) == {OK}


def test_strangers_give_way_at_the_connection_limit(lab):
    blade = lab.blade(max_connections=4)
    strangers = [Connection(lab, blade.uri) for _ in range(20)]
    assert b"--max-connections" in strangers[0].receive(REFUSAL)
    hosts = [Peer(lab, blade.uri, host) for host in (1, 2)]
    assert b"--max-connections" in Connection(lab, blade.uri).receive(REFUSAL)
    assert hosts[0].ask(PUT, PAGES) == {OK}
    hosts[1].close()
    blade.wait_ready()
    assert blade.stat()["refused"]["connections"] > 0


def test_a_host_that_reads_no_replies_is_not_served_further(lab):
    blade = lab.blade()
    host = Peer(lab, blade.uri)
    host.ask(PUT, PAGES)
    host.reader.send(batch(GET, PAGES) * 80)
    blade.wait_stat(lambda stat: stat["gets"] > 0)
    assert host.ask(PUT, random_pages(64, seed=2), group=2) == {OK}
    assert blade.stat()["gets"] * PAGE < 8 * MIB
    for _ in range(80):
        assert host.reader.receive(RESULTS).endswith(PAGES[64])


def test_a_page_damaged_on_the_way_is_not_acknowledged(lab):
    blade = lab.blade()
    host = Peer(lab, blade.uri)
    request = bytearray(batch(PUT, {1: PAGES[1]}))
    request[-1] ^= 1
    host.writer.send(request)
    assert host.writer.receive(RESULTS)[40] == DAMAGED
    assert host.ask(GET, PAGES) == {ABSENT}


def test_only_keys_get_in_and_only_the_first_operates(lab):
    operator, tenant, stranger = (lab.key_file() for _ in range(3))
    assert operator.stat().st_mode & 0o777 == 0o600
    keys = lab.path("keys")
    keys.write_text(operator.read_text() + "# a comment\n" + tenant.read_text())
    blade = lab.blade(listen=lab.tcp_uri(), key_file=keys)
    target = ["--blade", blade.uri]

    assert "not accepted" in lab.memblade("stat", *target, "--key-file", stranger, status=1).stderr
    assert "needs a key" in lab.memblade("stat", *target, status=1).stderr
    plain = Connection(lab, blade.uri)
    plain.send(hello())
    assert b"needs a key" in plain.receive(REFUSAL)
    lab.memblade("stat", *target, "--key-file", tenant)
    change = ["set", *target, "--capacity", "8M", "--key-file"]
    assert "operator" in lab.memblade(*change, tenant, status=1).stderr
    lab.memblade(*change, operator)
    stat = blade.stat()
    assert stat["capacity_bytes"] == 8 * MIB
    assert (stat["refused"]["auth"], stat["refused"]["permission"]) == (3, 1)


def test_bad_options_name_their_cause(lab):
    running = lab.blade(backing=lab.shm / "pool")
    precious = lab.path("precious")
    precious.write_text("not a pool, a key or a socket\n")
    free = f"shm:{lab.path('socket')}"
    for options, cause in [([lab.tcp_uri()], "--insecure"),
                           (["tcp://127.0.0.1", "--insecure"], "HOST:PORT"),
                           (["tcp://127.0.0.1:70000", "--insecure"], "65535"),
                           ([f"ofi://127.0.0.1:{free_port()}?provider=x", "--insecure"], "fabric"),
                           ([lab.tcp_uri(), "--key-file", precious], "keygen"),
                           ([running.uri], "already"),
                           ([f"shm:{precious}"], "not a socket"),
                           ([free, "--backing", precious], "not a memblade pool"),
                           ([free, "--backing", lab.shm / "pool"], "another blade")]:
        result = lab.memblade("blade", "--capacity", "8M", "--listen", *options, status=None)
        assert result.returncode in (1, 2) and cause in result.stderr
    assert precious.read_text() == "not a pool, a key or a socket\n"
    running.stat()


def test_a_smaller_capacity_drops_nothing(lab):
    blade = lab.blade(capacity="2M")
    host = Peer(lab, blade.uri)
    pages = random_pages(512)
    assert host.ask(PUT, pages) == {OK}
    assert host.ask(PUT, PAGES, group=2) == {FULL}
    blade.set(capacity="1M")
    assert blade.stat()["hosts"][0]["grant_bytes"] == MIB
    assert host.ask(GET, pages) == host.ask(PUT, pages) == {OK}
    blade.set(capacity="4M")
    assert host.ask(PUT, PAGES, group=2) == {OK}


def test_only_an_absent_host_can_be_forgotten(lab):
    blade = lab.blade()
    host = Peer(lab, blade.uri, host=0xABC, name=b"\xff\x1b\"")
    host.ask(PUT, PAGES)
    forget = ["set", "--blade", blade.uri, "--forget", blade.stat()["hosts"][0]["id"]]
    assert "connected" in lab.memblade(*forget, status=1).stderr
    host.close()
    assert blade.wait_stat(lambda stat: not stat["hosts"][0]["connected"])["pages"] == 64
    lab.memblade(*forget)
    stat = blade.stat()
    assert (stat["stored_bytes"], stat["hosts"]) == (0, [])


@pytest.mark.parametrize("backing", ["file", "folder", "disk", None])
def test_a_killed_blade_returns_with_its_pages_or_as_another(lab, backing):
    paths = {"file": lab.shm / "pool", "folder": lab.shm, "disk": lab.path("pool"), None: None}
    blade = lab.blade(backing=paths[backing])
    before = Peer(lab, blade.uri)
    assert before.ask(PUT, PAGES) == {OK}
    blade.restart(kill=True)
    after = Peer(lab, blade.uri)
    assert after.ask(GET, PAGES) == {OK if backing else ABSENT}
    assert (after.incarnation == before.incarnation) == bool(backing)


def test_a_full_file_system_is_a_full_blade(lab):
    if lab.execute(["unshare", "--mount", "true"], status=None).returncode:
        pytest.skip("this machine allows no mount namespace")
    uri = f"shm:{lab.path('socket')}"
    blade = lab.spawn(["unshare", "--mount", "sh", "-c",
                       'mount -t tmpfs -o size=1m none "$0" && exec "$@"', lab.shm, MEMBLADE,
                       "blade", "--listen", uri, "--capacity=64M", "--backing", lab.shm])
    blade.expect_log("serving")
    host = Peer(lab, uri)
    pages = random_pages(512)
    assert host.ask(PUT, pages) == {OK, FULL}
    assert host.ask(PUT, PAGES, group=2) == {FULL}
    assert host.ask(GET, pages) == {OK, ABSENT}
    assert blade.stop() == 0


def test_memory_goes_back_and_then_the_blade_sleeps(lab):
    blade = lab.blade(backing=lab.shm / "pool")
    host = Peer(lab, blade.uri)
    pages = {key: page[:key % PAGE].ljust(PAGE) for key, page in random_pages(8192).items()}
    kept = {key: page for key, page in pages.items() if key % 10 == 0}
    assert host.ask(PUT, pages) == {OK}
    assert blade.stat()["stored_bytes"] < 20 * MIB
    host.ask(DROP, {key: page for key, page in pages.items() if key not in kept})
    wait_until(lambda: os.stat(lab.shm / "pool").st_blocks * 512 < 4 * MIB, "memory to go back")
    assert host.ask(GET, kept) == {OK}

    def wake_ups():
        with open(f"/proc/{blade.pid}/status") as status:
            return [line for line in status if "ctxt_switches" in line]

    def sleeps_for_two_seconds():
        before = wake_ups()
        try:
            wait_until(lambda: wake_ups() != before, timeout=2)
        except TimeoutError:
            return True
        return False

    wait_until(sleeps_for_two_seconds)


def test_bench_blade_measures_every_transport(lab):
    result = lab.memblade("bench", "blade", "--hosts=1,3", "--size=1M", "--time=5ms", "--rounds=1",
                          "--json", "--out", lab.path("results"))
    rows = json.loads(result.stdout)["rows"]
    assert len(rows) == 10
    assert all(row["gets_per_s"] > 0 and row["p99_us"] >= row["p50_us"] > 0 and row["bare_us"] > 0
               for row in rows)
