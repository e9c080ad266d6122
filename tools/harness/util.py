"""Waiting, ports and command lines."""

import errno
import os
import shutil
import socket
import time
from typing import Any, Callable, TypeVar

MIB = 1 << 20
PAGE = 4096
DEADLINE = 90.0  # seconds; only a failing test waits this long

T = TypeVar("T")

_port_claims: list[socket.socket] = []


def wait_until(condition: Callable[[], T | None], what: str = "", timeout: float = DEADLINE) -> T:
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    pause = 0.01
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what or condition}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.25)
    return value


def free_port(also: tuple[int, ...] = ()) -> int:
    """A loopback TCP port that no other test will be given, free also at the offsets `also`.

    It lies below the kernel's ephemeral range, so no outgoing connection takes it while its
    server restarts. An abstract socket of the same name is the claim.
    """
    for step in range(8000):
        port = 12000 + (os.getpid() * 61 + len(_port_claims) + step) % 8000
        if all(_claim_port(port + offset) for offset in (0, *also)):
            return port
    raise OSError(errno.EADDRINUSE, "no free port")


def _claim_port(port: int) -> bool:
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0memblade-test-port-{port}")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        claim.close()
        return False
    _port_claims.append(claim)
    return True


def options(**values: Any) -> list[str]:
    """key_file=f gives --key-file f. True is a flag, a list repeats, None and False are omitted."""
    words = []
    for name, value in values.items():
        for item in value if isinstance(value, (list, tuple)) else [value]:
            if item is not None and item is not False:
                words.append("--" + name.replace("_", "-"))
                words += [] if item is True else [str(item)]
    return words


def require_tools(*names: str) -> None:
    """A missing package is a broken set-up, not a reason to skip."""
    missing = [name for name in names if not shutil.which(name)]
    assert not missing, f"{', '.join(missing)} not found: run scripts/install-packages test"
