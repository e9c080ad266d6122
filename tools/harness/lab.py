"""One test's folders and processes."""

import contextlib
import itertools
import os
import re
import shutil
import signal
import tempfile
from pathlib import Path
from typing import Any, Sequence

from . import kernel
from .daemons import Blade, Daemon, Host
from .paths import MEMBLADE
from .process import Process
from .util import DEADLINE, free_port, options, wait_until

SANITIZER_REPORT = re.compile(r"ERROR: \w+Sanitizer|WARNING: ThreadSanitizer|: runtime error: ")
LOG_TAIL = 6000
FAULTS = "MEMBLADE_FAULTS"

Env = dict[str, str] | None


class Lab:
    """A context manager. Leaving it ends what it started, and fails on a sanitizer's report."""

    def __init__(self) -> None:
        # Short, since a socket's path holds 107 bytes; open, for guests that run as other users.
        self.dir = Path(tempfile.mkdtemp(prefix="mb-", dir="/tmp"))
        self.shm = Path(tempfile.mkdtemp(prefix=self.dir.name, dir="/dev/shm"))
        self._reports = self.dir / "sanitizer"
        self._reports.mkdir()
        for folder, mode in (self.dir, 0o755), (self.shm, 0o755), (self._reports, 0o1777):
            folder.chmod(mode)
        self.processes: list[Process] = []
        self.log_files: list[Path] = []  # also shown after a failure
        self.cleanup = contextlib.ExitStack()  # unwound once every process has ended
        self._numbers = itertools.count(1)
        log_path = f"log_path={self._reports}/report"
        self.variables = {
            # Inherited through fork, exec and setsid: it marks even a daemon as ours.
            "TEST_LAB": str(self.dir),
            "MEMBLADE_SAVE_DIR": str(self.shm),
            "MEMBLADE_HISTORY_DIR": str(self.dir / "history"),
            "ASAN_OPTIONS": f"{log_path}:verify_asan_link_order=0:allocator_may_return_null=1",
            "UBSAN_OPTIONS": f"{log_path}:print_stacktrace=1:halt_on_error=1",
        }

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: Any) -> None:
        with contextlib.ExitStack() as last:
            last.callback(shutil.rmtree, self.dir, ignore_errors=True)
            last.callback(shutil.rmtree, self.shm, ignore_errors=True)
            last.push(self.cleanup)
            last.callback(self._kill_all)
            self._stop_in_order()
            reports = self._sanitizer_reports()
            assert not reports, "\n".join(reports)

    def path(self, stem: str) -> Path:
        """A new, short path in this lab's folder."""
        return self.dir / f"{next(self._numbers)}-{stem}"

    def log_stem(self, label: str) -> Path:
        return self.path(re.sub(r"\W", "_", label)[:32])

    def environment(self, extra: Env = None) -> dict[str, str]:
        variables = {**os.environ, **self.variables, **(extra or {})}
        if FAULTS in self.variables and extra and FAULTS in extra:
            variables[FAULTS] += f",{self.variables[FAULTS]}"
        return variables

    def audit_guests(self) -> None:
        """From now on, agents check their invariants as they run. That slows them."""
        self.variables[FAULTS] = "audit:3"

    def spawn(self, argv: Sequence[Any], label: str = "", env: Env = None,
              **popen: Any) -> Process:
        """Starts any command. `env` adds to ours; the rest goes to subprocess.Popen."""
        stem = self.log_stem(label or Path(str(argv[0])).name)
        self.processes.append(Process(argv, stem, self.environment(env), **popen))
        return self.processes[-1]

    def execute(self, argv: Sequence[Any], status: int | None = 0, timeout: float = DEADLINE,
                **spawn: Any) -> Process:
        """Runs a command to its end, and requires `status` unless it is None."""
        process = self.spawn(argv, **spawn)
        process.finish(status, timeout)
        return process

    def memblade(self, *words: Any, **execute: Any) -> Process:
        return self.execute([MEMBLADE, *words], **execute)

    def guest(self, command: Sequence[Any], env: Env = None, **run_options: Any) -> Process:
        """Starts `memblade run` with a private host."""
        return self.spawn([MEMBLADE, "run", *options(**run_options), "--", *command], "guest", env)

    def key_file(self) -> Path:
        path = self.path("key")
        self.memblade("keygen", path)
        return path

    @staticmethod
    def tcp_uri() -> str:
        return f"tcp://127.0.0.1:{free_port()}"

    def blade(self, *arguments: Any, listen: str = "", capacity: Any = "1G", wait: bool = True,
              prefix: Sequence[Any] = (), env: Env = None, memblade: Path = MEMBLADE,
              **more: Any) -> Blade:
        """`prefix` comes before the command, and before `stat`: `ip netns exec NAME`, say."""
        uri = listen or f"shm:{self.path('blade.sock')}"
        blade = Blade(self, "blade", uri, [*options(capacity=capacity, **more), *arguments],
                      more.get("key_file"), prefix, env, memblade)
        blade.uri = uri
        if wait:
            blade.wait_ready()
        return blade

    def host(self, *arguments: Any, listen: Any = None, local: Any = "16M", wait: bool = True,
             prefix: Sequence[Any] = (), env: Env = None, memblade: Path = MEMBLADE,
             **more: Any) -> Host:
        socket = Path(listen or self.path("host.sock"))
        more.setdefault("state_dir", self.shm / f"{socket.stem}-state")
        host = Host(self, "host", socket, [*options(local=local, **more), *arguments],
                    None, prefix, env, memblade)
        host.socket, host.state_dir = socket, more["state_dir"]
        if wait:
            host.wait_ready()
        return host

    def pids(self) -> list[int]:
        """Every living process that this lab started, directly or not."""
        mark = f"TEST_LAB={self.dir}".encode()
        found = {pid for pid in kernel.all_pids()
                 if mark in kernel.read_proc(pid, "environ").split(b"\0")}
        for process in self.processes:
            if process.running:
                found.update([process.pid, *kernel.descendants(process.pid)])
        return sorted(pid for pid in found if pid != os.getpid() and kernel.alive(pid))

    def logs(self) -> list[tuple[str, str]]:
        """(title, text) for each process that is worth showing after a failure."""
        logs = [(f"{process.label}, status {process.returncode}",
                 f"$ {process}\n{process.stdout[-LOG_TAIL:]}{process.stderr[-LOG_TAIL:]}")
                for process in self.processes
                if isinstance(process, Daemon) or process in self.processes[-12:]]
        return logs + [(path.name, path.read_text(errors="replace")[-LOG_TAIL:])
                       for path in self.log_files]

    def _stop_in_order(self) -> None:
        """Guests, hosts, then blades. A daemon that exits by itself is checked for leaks."""
        for process in self.processes:
            if process.running and not isinstance(process, Daemon):
                _kill([process.pid, *kernel.descendants(process.pid)])
        for kind in Host, Blade:
            for process in self.processes:
                if process.running and isinstance(process, kind):
                    process.stop(hurry=kind is Blade)

    def _kill_all(self) -> None:
        def none_left() -> bool:
            pids = self.pids()
            _kill(pids)
            return not pids

        wait_until(none_left, "the test's processes to end")
        for process in self.processes:
            process.close_stdin()

    def _sanitizer_reports(self) -> list[str]:
        texts = [path.read_text(errors="replace") for path in self._reports.iterdir()]
        texts += [process.stderr for process in self.processes]
        return [text[match.start():][:LOG_TAIL] for text in texts
                if (match := SANITIZER_REPORT.search(text))]


def _kill(pids: Sequence[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
