"""What `stat` says, and what guests see, when Redis answers with errors."""

import pytest

from harness import MIB, free_port, wait_until
from native import Steady
from redis_servers import Cluster, Redis
from trouble import blade_in, paging_guest, wait_alarm, wait_all_up, wait_state, wait_well


def paging_to(lab, uri):
    host = lab.host(local="4M", blade=uri)
    wait_all_up(host)
    return host, paging_guest(host, busy=False)


def failing_snapshots(server):
    (server.folder / "dump.rdb").mkdir()
    server.call("CONFIG", "SET", "save", "3600 1")
    server.call("BGSAVE")
    yield "MISCONF"
    server.call("CONFIG", "SET", "save", "")


def too_few_replicas(server):
    server.call("CONFIG", "SET", "min-replicas-to-write", 1)
    yield "NOREPLICAS"
    server.call("CONFIG", "SET", "min-replicas-to-write", 0)


def no_right_to_write(server):
    server.call("ACL", "SETUSER", "default", "-hdel", "-hset")
    yield "rights"
    server.call("ACL", "SETUSER", "default", "+@all")


def no_right_to_read(server):
    server.call("ACL", "SETUSER", "default", "-hmget")
    yield "NOPERM"
    server.call("ACL", "SETUSER", "default", "+@all")


def test_a_server_that_refuses_writes_is_still_read(lab):
    server = Redis(lab)
    host, guest = paging_to(lab, server.uri)
    for step, cause in enumerate([failing_snapshots, too_few_replicas, no_right_to_write]):
        trouble = cause(server)
        blade = blade_in(wait_alarm(host, next(trouble)), server.uri)
        assert blade["state"] == "up"
        host.wait_stat(lambda stat: blade_in(stat, server.uri)["room_bytes"] == 0)
        guest.do("verify", 256 * step, 256)
        next(trouble, None)
        assert blade_in(wait_well(host), server.uri)["room_bytes"] > 0
    guest.do("write")
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 6 * MIB)
    guest.finish()


def test_a_server_that_refuses_writes_from_the_start_is_named(lab):
    server = Redis(lab)
    trouble = failing_snapshots(server)
    next(trouble)
    host = lab.host(local="4M", blade=server.uri)
    wait_alarm(host, "turn persistence off")
    guest = Steady(host, "guest", mib=12)
    next(trouble, None)
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 6 * MIB)
    guest.finish()


def test_a_server_that_refuses_reads_is_down_and_waited_for(lab):
    server = Redis(lab, busy_reply_threshold=100)

    def blocking_script(server):
        lab.spawn(["redis-cli", "-p", server.port, "EVAL", "while true do end", 0])
        yield "SCRIPT KILL"
        server.call("SCRIPT", "KILL")

    def demoted(server):
        server.call("REPLICAOF", "127.0.0.1", free_port())
        yield "primary"
        server.call("REPLICAOF", "NO", "ONE")

    host, guest = paging_to(lab, server.uri)
    for cause in no_right_to_read, blocking_script, demoted:
        trouble = cause(server)
        words = next(trouble)
        wait_state(host, server.uri, "down")
        wait_alarm(host, words)
        guest.process.send("verify")
        next(trouble, None)
        guest.answer("verify")
        wait_all_up(host)
    guest.finish()


def test_a_lost_shard_is_named_whether_or_not_it_stops_the_cluster(lab):
    cluster = Cluster(lab, replicated=False)
    host, guest = paging_to(lab, cluster.uri)
    *others, lost = cluster.nodes
    lost.process.pause()
    for node in others:
        node.call("CONFIG", "SET", "cluster-node-timeout", 1500)
    wait_state(host, cluster.uri, "down")
    wait_alarm(host, "CLUSTERDOWN")
    for node in others:
        node.call("CONFIG", "SET", "cluster-require-full-coverage", "no")
        node.call("CONFIG", "SET", "cluster-node-timeout", 8000)
    wait_state(host, cluster.uri, "up")
    wait_alarm(host, f"node 127.0.0.1:{lost.port} is lost")
    guest.process.send("verify")
    lost.process.resume()
    guest.answer("verify")
    wait_well(host)
    guest.finish()


@pytest.mark.parametrize("settings, words", [({"save": "3600 1"}, "saves snapshots"),
                                             ({"appendonly": "yes"}, "append-only file")])
def test_a_server_that_writes_to_disk_draws_a_warning(lab, settings, words):
    host = lab.host(blade=Redis(lab, **settings).uri)
    host.expect_log(f'{words}.*plain text; set save "" and appendonly no')


def test_snapshots_are_noticed_without_the_right_to_read_settings(lab):
    server = Redis(lab)
    server.call("ACL", "SETUSER", "default", "-config")
    host = lab.host(blade=server.uri)
    assert not wait_all_up(host)["alarms"]
    assert "plain text" not in host.stderr
    wait_until(lambda: server.call("SAVE") and "has saved a snapshot" in host.stderr, "a warning")
