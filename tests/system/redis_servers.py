"""Redis servers and clusters on loopback."""

import subprocess

from harness import free_port, options, require_tools, wait_until

CALM_TIMEOUT_MS = 8000


class Redis:
    """Keywords are the server's settings."""

    def __init__(self, lab, **settings):
        require_tools("redis-server", "redis-cli")
        self.port = free_port(also=(10000,))
        self.uri = f"redis://127.0.0.1:{self.port}"
        self._login = options(**{"pass": settings.get("requirepass")})
        self.folder = lab.path("redis")
        self.folder.mkdir()
        self.process = lab.spawn(["redis-server", *options(
            port=self.port, bind="127.0.0.1", dir=self.folder, repl_diskless_sync_delay=0,
            **{"save": "", **settings})])
        self.wait_ready()

    def wait_ready(self):
        wait_until(lambda: self.call("PING") == "PONG", "Redis to answer")

    def call(self, *words):
        argv = ["redis-cli", "-p", self.port, *self._login, *words]
        return subprocess.run([str(word) for word in argv], capture_output=True, text=True,
                              errors="replace", timeout=60).stdout.strip()

    def info(self):
        return dict(line.split(":", 1) for line in self.call("INFO").splitlines() if ":" in line)

    def keys(self):
        return int(self.call("DBSIZE"))

    def page_keys(self):
        """All but the hosts' markers."""
        return [key for key in self.call("KEYS", "*").split()
                if not key.startswith("memblade:1:0:")]

    def wait_replica(self):
        wait_until(lambda: "state=online" in self.info().get("slave0", ""), "a replica")


class Cluster:
    """Primaries with equal shares of the slots; `replicas[i]` follows `primaries[i]`."""

    def __init__(self, lab, replicated):
        self.nodes = [Redis(lab, cluster_enabled="yes", cluster_node_timeout=CALM_TIMEOUT_MS)
                      for _ in range(6 if replicated else 3)]
        self.primaries, self.replicas = self.nodes[:3], self.nodes[3:]
        self.uri = self.nodes[0].uri
        for number, node in enumerate(self.nodes):
            node.id = node.call("CLUSTER", "MYID")
            node.call("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(self.primaries):
            node.call("CLUSTER", "ADDSLOTSRANGE", 16384 * number // 3,
                      16384 * (number + 1) // 3 - 1)
        for number, node in enumerate(self.nodes):
            for other in self.nodes[:number]:
                node.call("CLUSTER", "MEET", "127.0.0.1", other.port)
        for primary, replica in zip(self.primaries, self.replicas):
            wait_until(lambda: replica.call("CLUSTER", "REPLICATE", primary.id) == "OK")
        for primary in self.primaries[:len(self.replicas)]:
            primary.wait_replica()
        self.wait_agreement()

    def wait_agreement(self):
        def agreed():
            maps = {node.call("CLUSTER", "SLOTS") for node in self.nodes}
            return len(maps) == 1 and all("cluster_state:ok" in node.call("CLUSTER", "INFO")
                                          for node in self.nodes)

        wait_until(agreed, "the cluster to agree")

    def begin_move(self, slot, source, target):
        """Leaves the slot half moved, so that all its keys are answered with ASK."""
        assert target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id) == "OK"
        assert source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id) == "OK"
        while keys := source.call("CLUSTER", "GETKEYSINSLOT", slot, 100).split():
            source.call("MIGRATE", "127.0.0.1", target.port, "", 0, 60000, "KEYS", *keys)

    def end_move(self, slot, source, target):
        for node in target, source:
            assert node.call("CLUSTER", "SETSLOT", slot, "NODE", target.id) == "OK"

    def lose(self, primary):
        """Kills it, and lets the cluster promote its replica by itself."""
        replica = self.replicas[self.primaries.index(primary)]
        primary.process.kill()
        self.nodes.remove(primary)
        # Only now, so that a busy machine causes no failover of its own.
        for node in self.nodes:
            node.call("CONFIG", "SET", "cluster-node-timeout", 1500)
        wait_until(lambda: replica.info()["role"] == "master", "the failover")
        for node in self.nodes:
            node.call("CONFIG", "SET", "cluster-node-timeout", CALM_TIMEOUT_MS)
