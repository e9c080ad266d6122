"""Hosts and blades that a test can stop, kill and start again."""

import json
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable, Sequence

from .paths import MEMBLADE
from .process import Process
from .util import DEADLINE, options, wait_until

if TYPE_CHECKING:
    from .lab import Lab

Stat = dict[str, Any]


class Daemon(Process):
    def __init__(self, lab: "Lab", kind: str, address: Any, arguments: Sequence[Any],
                 key_file: Any, prefix: Sequence[Any], env: dict[str, str] | None,
                 memblade: Path = MEMBLADE):
        self.lab = lab
        self.memblade = memblade
        self._prefix = list(prefix)
        self._target = options(**{kind: address}, key_file=key_file)
        super().__init__([*prefix, memblade, kind, "--listen", address, *arguments],
                         lab.log_stem(kind), lab.environment(env), cwd=lab.dir)
        lab.processes.append(self)

    def _control(self, *words: Any) -> subprocess.CompletedProcess[str]:
        argv = [str(word) for word in (*self._prefix, self.memblade, *words, *self._target)]
        return subprocess.run(argv, env=self.lab.environment(), stdin=subprocess.DEVNULL,
                              capture_output=True, text=True, timeout=DEADLINE)

    def wait_ready(self) -> None:
        def answers() -> bool:
            assert self.running, self._ended_before("it was ready")
            return self._control("stat", "--json").returncode == 0

        wait_until(answers, f"{self.label} to answer")

    def answers_or_has_ended(self) -> bool:
        """Waits for one of the two, and returns whether it is still running."""
        wait_until(lambda: not self.running or self._control("stat", "--json").returncode == 0,
                   f"{self.label} to answer")
        return self.running

    def start(self) -> None:
        """After stop() or kill(): the same command again."""
        assert not self.running
        self.close_stdin()
        self.spawn()
        self.wait_ready()

    def restart(self, kill: bool = False) -> None:
        if kill:
            self.kill()
        else:
            assert self.stop() == 0
        self.start()

    def switch(self, memblade: Path) -> None:
        """Another build's `memblade` for the next start, and for commands and guests."""
        self.memblade = memblade
        self.argv[len(self._prefix)] = str(memblade)

    def stat(self) -> Stat:
        result = self._control("stat", "--json")
        assert result.returncode == 0, result.stderr
        return dict(json.loads(result.stdout))

    def wait_stat(self, condition: Callable[[Stat], Any], timeout: float = DEADLINE) -> Stat:
        """The first statistics that meet `condition`."""
        last: Stat = {}

        def met() -> Any:
            nonlocal last
            last = self.stat()
            return condition(last)

        try:
            wait_until(met, timeout=timeout)
        except TimeoutError:
            raise TimeoutError(f"after {timeout:g} s, {self.label} still says {last}") from None
        return last

    def set(self, **limits: Any) -> None:
        result = self._control("set", *options(**limits))
        assert result.returncode == 0, result.stderr


class Blade(Daemon):
    uri: str


class Host(Daemon):
    socket: Path
    state_dir: Path

    def run_prefix(self, **run_options: Any) -> list[Any]:
        """The words that make the command after them a guest of this host."""
        memblade = run_options.pop("memblade", self.memblade)
        return [*self._prefix, memblade, "run", *options(host=self.socket, **run_options), "--"]

    def guest(self, command: Sequence[Any], env: dict[str, str] | None = None,
              **run_options: Any) -> Process:
        return self.lab.spawn([*self.run_prefix(**run_options), *command], "guest", env)

    def guest_stat(self, name: str) -> Stat:
        """One guest's statistics, once it has joined."""
        def named(stat: Stat) -> list[Stat]:
            return [guest for guest in stat["guests"] if guest["name"] == name]

        return named(self.wait_stat(named))[0]
