"""Guests whose pages are in Redis. docs/redis.md says what is promised."""

import re

import pytest

from harness import MIB, PAGE, ROOT, wait_until
from native import Steady, all_finish, steady, wait_empty
from redis_servers import Cluster, Redis
from trouble import MEMORY_ERRORS, paging_guest, wait_alarm, wait_all_up, wait_state


def host_of(lab, uri, **options):
    host = lab.host(local="4M", blade=uri, **options)
    wait_all_up(host)
    return host


def test_a_cluster_is_resharded_and_loses_a_primary(lab):
    cluster = Cluster(lab, replicated=True)
    host = host_of(lab, cluster.uri)
    guest = paging_guest(host, busy=False)
    source, target = cluster.primaries[:2]

    def slots_in_use():
        return {source.call("CLUSTER", "KEYSLOT", key) for key in source.page_keys()[:8]}

    slots = slots_in_use()
    for slot in slots:
        cluster.begin_move(slot, source, target)
    guest.do("verify")
    assert "errorstat_ASK" in source.info()
    guest.do("busy")
    for slot in slots:
        cluster.end_move(slot, source, target)
    guest.do("verify")
    assert "errorstat_MOVED" in source.info()

    cluster.wait_agreement()
    cluster.lose(source)  # the very node that the host was given
    guest.do("verify")
    guest.finish()
    wait_empty(host)
    wait_until(lambda: not any(node.page_keys() for node in cluster.nodes), "the keys to go")


def test_a_write_does_not_count_until_the_replica_has_it(lab):
    server, replica = Redis(lab), Redis(lab)
    replica.call("REPLICAOF", "127.0.0.1", server.port)
    server.wait_replica()
    host = host_of(lab, server.uri + "?replicas=1", blade_timeout="600ms")
    replica.process.pause()
    guest = Steady(host, "guest", mib=9, wait=False)
    wait_alarm(host, "0 of 1 replicas")
    assert host.stat()["deposits"] == 0
    replica.process.resume()
    guest.answer("ready")
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 4 * MIB)
    guest.finish()


def test_a_group_is_stored_once_and_keys_go_with_their_guests(lab):
    server = Redis(lab)
    hosts = [host_of(lab, server.uri) for _ in range(2)]
    guests = [paging_guest(host, busy=False, run={"share": "g"}, common=100) for host in hosts]
    assert len(server.page_keys()) <= 12 * MIB // PAGE
    shared = set(server.page_keys())
    outsider = paging_guest(hosts[0], "outsider", busy=False, common=100)
    assert len(set(server.page_keys()) - shared) >= 6 * MIB // PAGE
    guests[0].process.kill()
    outsider.finish()
    wait_empty(hosts[0])
    guests[1].finish()
    wait_until(lambda: not server.page_keys(), "the keys to go")


def test_run_leaves_nothing_behind(lab):
    server = Redis(lab)
    lab.guest(steady(mib=12), local="4M", blade=server.uri).finish()
    assert int(re.search(r"hmget:calls=(\d+)", server.call("INFO", "commandstats"))[1]) > 1000
    wait_until(lambda: server.keys() == 0, "the keys to go")


def test_a_server_that_evicts_is_refused_and_then_left(lab):
    server = Redis(lab, maxmemory_policy="allkeys-lru")
    host = lab.host(local="4M", blade=server.uri)
    guest = Steady(host, "guest", mib=12)
    wait_alarm(host, "noeviction")
    assert server.keys() == 0
    server.call("CONFIG", "SET", "maxmemory-policy", "noeviction")
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 6 * MIB)
    server.call("CONFIG", "SET", "maxmemory-policy", "allkeys-random")
    wait_until(lambda: not server.page_keys(), "the host to take its pages back")
    guest.finish()


def test_a_full_server_keeps_pages_local(lab):
    server = Redis(lab, maxmemory="5mb")
    host = host_of(lab, server.uri)
    guest = Steady(host, "guest", mib=16)
    host.expect_log("OOM.*raise its maxmemory")
    assert 0 < host.stat()["remote_bytes"] < 5 * MIB
    guest.finish()
    wait_until(lambda: not server.page_keys(), "the keys to go")


def test_passwords_are_checked_and_never_shown(lab):
    server = Redis(lab, requirepass="sesame")
    rules = re.search(r"ACL SETUSER memblade on >PASSWORD (.*)", redis_manual()).group(1)
    assert server.call("ACL", "SETUSER", "memblade", "on", ">hunter2", *rules.split()) == "OK"
    for login in "", ":hunter2@":
        refused = lab.host(blade=f"redis://{login}127.0.0.1:{server.port}")
        assert "hunter2" not in str(wait_alarm(refused, "give the password")) + refused.stderr
    secret = lab.path("password")
    secret.write_text("hunter2\r\n", encoding="utf-8-sig")
    host = host_of(lab, f"redis://memblade:@127.0.0.1:{server.port}?password-file={secret}")
    guest = paging_guest(host)
    host.restart(kill=True)
    guest.finish()
    wait_until(lambda: not server.page_keys(), "the keys to go")


def test_a_server_that_stalls_is_waited_for_and_an_empty_one_is_noticed(lab):
    server = Redis(lab)
    host = host_of(lab, server.uri, blade_timeout="500ms")
    guest = paging_guest(host)
    server.process.pause()
    wait_state(host, server.uri, "down")
    server.process.resume()
    guest.do("verify")
    server.process.kill()
    server.process.close_stdin()
    server.process.spawn()
    wait_alarm(host, "came back without")
    host.set(lost=server.uri)
    guest.process.close_stdin()
    assert guest.process.wait() in MEMORY_ERRORS


def redis_manual():
    return (ROOT / "docs" / "redis.md").read_text()


def test_the_manuals_recipe_removes_only_a_dead_hosts_pages(lab):
    server = Redis(lab)
    dead, living = (host_of(lab, server.uri) for _ in range(2))
    guests = [paging_guest(host, busy=False, run={"share": "g"}, common=50, seed=seed)
              for seed, host in enumerate((dead, living))]
    identity = dead.stat()["host_id"]
    dead.kill()
    guests[0].process.kill()
    recipe = re.search(r"```sh\n(redis-cli.*--scan.*?)```", redis_manual(), re.DOTALL).group(1)
    lab.execute(["sh", "-c", recipe], env={"NODE": server.uri, "HOST_ID": identity})
    all_finish(guests[1])
    wait_empty(living)
    assert living.stop() == 0
    assert server.keys() == 0


@pytest.mark.parametrize("uri, words", [("redis://", "no host"), ("redis://127.0.0.1:0", "port"),
                                        ("redis://127.0.0.1:1?x=1", "options")])
def test_a_malformed_address_is_refused(lab, uri, words):
    assert words in lab.memblade("run", "--blade", uri, "--", "true", status=125).stderr
