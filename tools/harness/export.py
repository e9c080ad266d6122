"""An export that a test can stop, kill and start again."""

import socket
from typing import Any, Sequence

from .daemons import Host, Stat
from .paths import MEMBLADE
from .process import Process
from .util import options, wait_until


class Export(Process):
    """Keywords become options. `prefix` comes before the command."""

    def __init__(self, host: Host, size: Any, name: str = "disk", prefix: Sequence[Any] = (),
                 listen: Any = None, **more: Any):
        lab = host.lab
        self.host, self.name = host, name
        self.socket = listen or lab.path("nbd.sock")
        self.uri = f"nbd+unix:///?socket={self.socket}"
        words = options(host=host.socket, listen=self.socket, size=size, name=name, **more)
        super().__init__([*prefix, MEMBLADE, "export", *words], lab.log_stem("export"),
                         lab.environment())
        lab.processes.append(self)
        self.wait_ready()

    def wait_ready(self) -> None:
        def listens() -> bool:
            assert self.running, self._ended_before("it was ready")
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(str(self.socket)) == 0

        wait_until(listens, f"{self.label} to listen")

    def start(self) -> None:
        """After stop() or kill(): the same command again."""
        assert not self.running
        self.close_stdin()
        self.spawn()
        self.wait_ready()

    def stat(self) -> Stat:
        return self.host.guest_stat(self.name)
