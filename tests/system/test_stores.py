"""tests/unit/test_store.c, against every kind of store."""

import pytest

from harness import BUILD, free_port
from redis_servers import Cluster, Redis


def conforms(lab, *arguments):
    result = lab.execute([BUILD / "tests" / "unit" / "test_store", *arguments], timeout=240)
    assert "PASSED" in result.stderr


@pytest.mark.parametrize("transport", ["shm", "tcp", "tls", "ofi"])
def test_a_blade(lab, transport):
    key = [lab.key_file()] if transport in ("tls", "ofi") else []
    uri = {"shm": "", "ofi": f"ofi://127.0.0.1:{free_port()}?provider=tcp"}.get(transport)
    blade = lab.blade(listen=lab.tcp_uri() if uri is None else uri, insecure=transport == "tcp",
                      key_file=key[0] if key else None)
    conforms(lab, blade.uri, *key)
    assert blade.stat()["logical_bytes"] == 0


def test_a_spill_file(lab):
    conforms(lab, f"spill:{lab.dir}/spill")


def test_a_redis_server_with_a_password_and_a_replica(lab):
    server = Redis(lab, requirepass="p@ss word")
    replica = Redis(lab, masterauth="p@ss word")
    replica.call("REPLICAOF", "127.0.0.1", server.port)
    server.wait_replica()
    conforms(lab, f"redis://:p%40ss%20word@localhost:{server.port}/3")
    assert "db3" not in server.info() and "db3" not in replica.info()
    assert int(replica.info()["slave_repl_offset"]) > 1 << 20


def test_a_redis_cluster(lab):
    cluster = Cluster(lab, replicated=False)
    conforms(lab, cluster.uri)
    for node in cluster.nodes:
        assert node.keys() == 0
        assert "errorstat_MOVED" not in node.info()
