"""What the kernel says about processes."""

import os
from pathlib import Path


def read_proc(pid: int, name: str) -> bytes:
    """Empty if the process has gone or is not ours to read."""
    try:
        return Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return b""


def all_pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def _stat_fields(pid: int) -> list[bytes]:
    """State, parent, group, session and so on."""
    return read_proc(pid, "stat").rpartition(b")")[2].split()


def alive(pid: int) -> bool:
    """A zombie counts as gone once its last thread has let go of its files."""
    fields = _stat_fields(pid)
    return bool(fields) and (fields[0] not in b"ZX" or int(fields[17]) > 1)


def children(pid: int) -> list[int]:
    return [other for other in all_pids() if _stat_fields(other)[1:2] == [b"%d" % pid]]


def descendants(pid: int) -> list[int]:
    return [found for child in children(pid) for found in (child, *descendants(child))]


def memory(pid: int) -> dict[str, int]:
    """smaps_rollup in bytes: Rss, Pss, Pss_Anon, Pss_Shmem, Pss_File, Anonymous and the rest."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()[1:]
    return {line.split(":")[0]: int(line.split()[1]) * 1024 for line in lines}


def pss(*pids: int) -> int:
    return sum(memory(pid)["Pss"] for pid in pids)
