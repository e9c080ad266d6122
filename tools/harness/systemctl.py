"""Stands in for systemctl on a Machine: it runs the installed units' commands as their users.

It restarts nothing and confines nothing. tests/vm/test_package.py has the real systemd.
"""

import contextlib
import os
import re
import select
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

WANTS = Path("/etc/systemd/system/multi-user.target.wants")
STATE = Path("/run/systemd/system")


class Unit:
    def __init__(self, name: str):
        self.name = name.removesuffix(".service") + ".service"
        self.file = next(file for prefix in ("/usr/local", "/usr")
                         if (file := Path(prefix, "lib/systemd/system", self.name)).exists())
        self.settings = dict(re.findall(r"^(\w+)=(.*)$", self.file.read_text(), re.MULTILINE))
        self.pid_file = STATE / f"{self.name}.pid"

    def pid(self) -> int:
        with contextlib.suppress(OSError):
            pid = int(self.pid_file.read_text())
            return pid if Path(f"/proc/{pid}/cmdline").read_bytes() else 0
        return 0

    def start(self) -> None:
        if self.pid():
            return
        user, log = self.settings["User"], STATE / f"{self.name}.log"
        for parent, setting in ("/run", "RuntimeDirectory"), ("/var/lib", "StateDirectory"):
            Path(parent, self.settings[setting]).mkdir(exist_ok=True)
            shutil.chown(Path(parent, self.settings[setting]), user, user)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices, open(log, "a") as output:
            notices.bind(f"\0notify-{os.getpid()}")
            daemon = subprocess.Popen(
                shlex.split(self.settings["ExecStart"]), user=user, group=user, extra_groups=[],
                cwd="/", env=os.environ | {"NOTIFY_SOCKET": f"@notify-{os.getpid()}"},
                stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True)
            self.pid_file.write_text(str(daemon.pid))
            if notices not in select.select([notices, os.pidfd_open(daemon.pid)], [], [])[0]:
                sys.exit(f"{self.name} did not start:\n{log.read_text()}")

    def stop(self, number: int = signal.SIGTERM) -> None:
        if pid := self.pid():
            ended = os.pidfd_open(pid)
            os.kill(pid, number)
            select.select([ended], [], [])

    def obey(self, verb: str, options: list[str]) -> None:
        if verb == "try-restart":
            if not self.pid():
                return
            verb = "restart"
        if verb == "enable" and not (WANTS / self.name).is_symlink():
            WANTS.mkdir(parents=True, exist_ok=True)
            (WANTS / self.name).symlink_to(self.file)
        elif verb == "disable":
            (WANTS / self.name).unlink(missing_ok=True)
        elif verb == "is-enabled":
            sys.exit(not (WANTS / self.name).exists())
        elif verb == "is-active":
            sys.exit(0 if self.pid() else 3)
        elif verb == "show":
            print(f"ExecStart={{ path={self.settings['ExecStart']} }}")
        elif verb == "kill":
            self.stop(signal.SIGKILL)
        elif verb == "reload":
            assert self.pid(), f"{self.name} is not running"
            command = self.settings["ExecReload"].replace("$MAINPID", str(self.pid()))
            subprocess.run(shlex.split(command), check=True, user=self.settings["User"])
        else:
            assert verb in ("enable", "start", "stop", "restart"), f"no stand-in for {verb}"
        if verb in ("stop", "restart") or verb == "disable" and "--now" in options:
            self.stop()
        if verb in ("start", "restart") or verb == "enable" and "--now" in options:
            self.start()


if __name__ == "__main__":
    command, *names = (word for word in sys.argv[1:] if not word.startswith("-"))
    for unit in names:
        Unit(unit).obey(command, sys.argv[1:])
