"""A child process whose output goes to files, so that it never blocks on a pipe."""

import os
import re
import shlex
import signal
import subprocess
from pathlib import Path
from typing import Any, Sequence

from . import kernel
from .util import DEADLINE, wait_until


class Process:
    def __init__(self, argv: Sequence[Any], log_stem: Path, env: dict[str, str], **popen: Any):
        self.argv = [os.fsdecode(word) if isinstance(word, bytes) else str(word) for word in argv]
        self.label = log_stem.name
        self.env = env
        self._stdout_path = Path(f"{log_stem}.out")
        self._stderr_path = Path(f"{log_stem}.err")
        self._popen_options = popen
        self._expected_up_to = 0
        self.spawn()

    def spawn(self) -> None:
        """Runs the command, again if it has ended. Its logs carry on."""
        with open(self._stdout_path, "ab") as stdout, open(self._stderr_path, "ab") as stderr:
            defaults: dict[str, Any] = dict(stdin=subprocess.PIPE, stdout=stdout, stderr=stderr,
                                            start_new_session=True)
            self.popen = subprocess.Popen(self.argv, env=self.env, bufsize=0,
                                          **{**defaults, **self._popen_options})

    def __str__(self) -> str:
        return shlex.join(self.argv)

    @property
    def pid(self) -> int:
        return self.popen.pid

    @property
    def returncode(self) -> int | None:
        return self.popen.poll()

    @property
    def running(self) -> bool:
        return self.returncode is None

    @property
    def stdout(self) -> str:
        return self._stdout_path.read_bytes().decode(errors="replace")

    @property
    def stderr(self) -> str:
        return self._stderr_path.read_bytes().decode(errors="replace")

    def send(self, line: str) -> None:
        assert self.popen.stdin
        self.popen.stdin.write(line.encode() + b"\n")

    def close_stdin(self) -> None:
        if self.popen.stdin:
            self.popen.stdin.close()

    def expect(self, pattern: str, timeout: float = DEADLINE) -> re.Match[str]:
        """Waits for `pattern` in whole lines of standard output, past the last match."""
        regex = re.compile(pattern, re.MULTILINE)

        def search() -> re.Match[str] | None:
            was_running, text = self.running, self.stdout
            end = text.rfind("\n") + 1 if was_running else len(text)
            match = regex.search(text, self._expected_up_to, end)
            assert match or was_running, self._ended_before(f"printing {pattern!r}")
            return match

        match = wait_until(search, f"{self.label} to print {pattern!r}", timeout)
        self._expected_up_to = match.end()
        return match

    def expect_log(self, pattern: str, timeout: float = DEADLINE) -> re.Match[str]:
        """Waits for `pattern` anywhere in standard error."""
        return wait_until(lambda: re.search(pattern, self.stderr, re.MULTILINE),
                          f"{self.label} to log {pattern!r}", timeout)

    def _ended_before(self, what: str) -> str:
        return f"{self} ended with {self.returncode} before {what}:\n{self.stderr[-2000:]}"

    def wait(self, timeout: float = DEADLINE) -> int:
        """The exit status, or minus the signal that ended it."""
        return self.popen.wait(timeout)

    def finish(self, status: int | None = 0, timeout: float = DEADLINE) -> str:
        """Closes standard input, requires `status` unless it is None, and returns the output."""
        self.close_stdin()
        actual = self.wait(timeout)
        assert status in (None, actual), \
            f"{self} ended with {actual}, not {status}:\n{self.stderr[-2000:]}"
        return self.stdout

    def signal(self, number: int) -> None:
        self.popen.send_signal(number)

    def pause(self) -> None:
        self.signal(signal.SIGSTOP)
        wait_until(lambda: b"\nState:\tT" in kernel.read_proc(self.pid, "status"),
                   f"{self.label} to stop")

    def resume(self) -> None:
        self.signal(signal.SIGCONT)

    def stop(self, timeout: float = DEADLINE, hurry: bool = False) -> int:
        """SIGTERM, then the exit status. A hurried blade waits for no host to take pages back."""
        # In this order: a later SIGCONT can cancel the stop that LeakSanitizer waits for at exit.
        self.resume()
        if hurry:
            self.signal(signal.SIGINT)
        self.signal(signal.SIGTERM)
        return self.wait(timeout)

    def kill(self) -> None:
        """SIGKILL to this process alone."""
        self.signal(signal.SIGKILL)
        self.wait()

    def pss(self) -> int:
        return kernel.pss(self.pid)
