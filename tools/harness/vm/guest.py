"""Drives a running guest through its console, its shell and QEMU's monitor."""

import base64
import json
import re
import socket
import time
from pathlib import Path
from typing import Any, Callable

from ..lab import Lab
from ..util import wait_until

DEADLINE = 240.0  # seconds; emulated CPUs are slow, and slower on a busy machine
KERNEL_TROUBLE = re.compile(r"Kernel panic|BUG: (?!soft lockup|workqueue lockup)|Oops: ")


class Ports:
    def __init__(self, lab: Lab):
        self.console = lab.path("vm.console")
        self.shell = lab.path("shell.sock")
        self.monitor = lab.path("qmp.sock")
        self.console.touch()
        self.lab = lab
        lab.log_files.append(self.console)


class Channel:
    """A socket that QEMU listens on. `check` raises once there is no point in waiting."""

    def __init__(self, path: Path, check: Callable[[], None]):
        self._path, self._check = path, check
        self._socket: socket.socket | None = None
        self._received = b""

    def connect(self) -> socket.socket:
        self._socket = self._socket or wait_until(self._try_connect, f"{self._path} to listen")
        return self._socket

    def _try_connect(self) -> socket.socket | None:
        self._check()
        attempt = socket.socket(socket.AF_UNIX)
        if attempt.connect_ex(str(self._path)) == 0:
            return attempt
        attempt.close()
        return None

    def close(self) -> None:
        """The next use connects again."""
        if self._socket:
            self._socket.close()
        self._socket, self._received = None, b""

    def send(self, line: bytes) -> None:
        self.connect().settimeout(DEADLINE)
        self.connect().sendall(line + b"\n")

    def read_until(self, end: bytes, timeout: float = DEADLINE) -> bytes:
        deadline = time.monotonic() + timeout
        self.connect().settimeout(1)
        while end not in self._received:
            try:
                data = self.connect().recv(65536)
            except TimeoutError:
                self._check()
                if time.monotonic() < deadline:
                    continue
                raise TimeoutError(f"{self._path} gave no answer in {timeout:g} s, only "
                                   f"{self._received[-2000:]!r}") from None
            assert data, f"QEMU closed {self._path}"
            self._received += data
        text, _, self._received = self._received.partition(end)
        return text


class Guest:
    def __init__(self, ports: Ports):
        self.ports = ports
        self._shell = Channel(ports.shell, self.check)
        self._monitor = Channel(ports.monitor, self.check)
        self._monitor_greeted = False
        self._boots = 0
        ports.lab.cleanup.callback(self.disconnect)

    @property
    def console(self) -> str:
        return self.ports.console.read_text(errors="replace")

    def check(self) -> None:
        """Raises if the guest has crashed."""
        assert not KERNEL_TROUBLE.search(self.console), self.console[-3000:]

    def connect(self) -> None:
        self._shell.connect()
        self._monitor.connect()

    def disconnect(self) -> None:
        """Call it when another QEMU process takes over the same ports."""
        self._shell.close()
        self._monitor.close()
        self._monitor_greeted = False

    def wait_boot(self, timeout: float = DEADLINE) -> None:
        """Waits for the next boot to finish."""
        def booted() -> bool:
            self.check()
            return self.console.count("guest ready") > self._boots

        wait_until(booted, "the guest to boot", timeout)
        self._boots += 1

    def begin(self, command: str) -> None:
        """Starts a shell command; result() collects it. This lets several guests work at once."""
        self._shell.send(base64.b64encode(command.encode()))

    def result(self, status: int | None = 0, timeout: float = DEADLINE) -> str:
        output = self._shell.read_until(b"\x1e", timeout).decode(errors="replace")
        actual = int(self._shell.read_until(b"\n"))
        assert status in (None, actual), f"the guest's command ended with {actual}:\n{output}"
        return output.strip()

    def shell(self, command: str, status: int | None = 0, timeout: float = DEADLINE) -> str:
        """Both output streams of a command, which must end with `status` unless that is None."""
        self.begin(command)
        return self.result(status, timeout)

    def load(self, drive: str, timeout: float = DEADLINE) -> None:
        """Copies a drive, such as "vda", to /data, which only the guest's memory holds."""
        self.shell(f"dd if=/dev/{drive} of=/data/{drive} bs=1M", timeout=timeout)

    def checksum(self, name: str, timeout: float = DEADLINE) -> str:
        return self.shell(f"md5sum /data/{name}", timeout=timeout).split()[0]

    def reboot(self) -> None:
        self.begin("reboot -f")
        self.wait_boot()

    def qmp(self, command: str, /, **arguments: Any) -> Any:
        """Underscores in the arguments' names stand for hyphens."""
        if not self._monitor_greeted:
            self._monitor_greeted = True
            self._monitor.read_until(b"\n")
            self.qmp("qmp_capabilities")
        named = {name.replace("_", "-"): value for name, value in arguments.items()}
        self._monitor.send(json.dumps({"execute": command, "arguments": named}).encode())
        while "event" in (reply := json.loads(self._monitor.read_until(b"\n"))):
            pass
        assert "return" in reply, f"{command}: {reply}"
        return reply["return"]

    def hmp(self, command: str) -> str:
        return str(self.qmp("human-monitor-command", command_line=command)).strip()

    def request_quit(self) -> None:
        """QEMU may close the monitor before it has answered this."""
        self.qmp("query-status")
        self._monitor.send(b'{"execute": "quit"}')
