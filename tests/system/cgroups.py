"""Memory cgroups, of either version, below the one that the tests run in."""

from pathlib import Path

import pytest

from harness import MIB, wait_until


def own_folder():
    memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().split()]
    for _, controllers, path in memberships:
        if "memory" in controllers.split(","):
            return Path("/sys/fs/cgroup/memory" + path)
    return Path("/sys/fs/cgroup" + memberships[-1][2])


class Cgroup:
    def __init__(self, lab, mib):
        self.folder = own_folder() / f"{lab.dir.name}-{lab.path('cgroup').name}"
        try:
            self.folder.mkdir()
        except OSError as error:
            pytest.skip(f"cannot make a cgroup: {error}")
        lab.cleanup.callback(wait_until, self._remove, "the cgroup to empty")
        self.is_v1 = (self.folder / "memory.limit_in_bytes").exists()
        if not self.is_v1 and not (self.folder / "memory.max").exists():
            pytest.skip("the memory controller is not delegated to the tests")
        self._file("memory.limit_in_bytes", "memory.max").write_text(str(mib * MIB))
        # The words that run the command after them inside.
        self.prefix = ["sh", "-c", 'echo $$ >"$0" && exec "$@"', self.folder / "cgroup.procs"]

    def _file(self, in_v1, in_v2):
        return self.folder / (in_v1 if self.is_v1 else in_v2)

    def _remove(self):
        try:
            self.folder.rmdir()
        except OSError:
            return False
        return True

    def _numbers(self, in_v1, in_v2):
        lines = self._file(in_v1, in_v2).read_text().splitlines()
        return {name: int(value) for name, value in map(str.split, lines)}

    @property
    def kills(self):
        return self._numbers("memory.oom_control", "memory.events")["oom_kill"]

    @property
    def used(self):
        """Anonymous and shared memory."""
        stat = self._numbers("memory.stat", "memory.stat")
        return stat["rss" if self.is_v1 else "anon"] + stat["shmem"]
