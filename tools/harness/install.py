"""memblade as `make install` lays it out, and a machine to install it on."""

import json
import shlex
import sys
from pathlib import Path
from typing import Any

from .lab import Lab
from .paths import BUILD, PLAIN_BUILD, ROOT
from .process import Process
from .util import DEADLINE

ISOLATE = """
    mount -t tmpfs tmpfs "$1"
    for folder in etc usr var; do
        mkdir "$1/$folder" "$1/$folder.work"
        mount -t overlay -o "lowerdir=/$folder,upperdir=$1/$folder,workdir=$1/$folder.work" \
            overlay "/$folder"
    done
    mount -t tmpfs -o mode=755 tmpfs /run
    mount -t tmpfs tmpfs /dev/shm
    ip link set lo up
    echo ready
    exec cat
"""


def configured_prefix() -> str:
    options = json.loads((PLAIN_BUILD / "meson-info/intro-buildoptions.json").read_text())
    return str(next(option["value"] for option in options if option["name"] == "prefix"))


def stage(lab: Lab, root: Path | None = None) -> Path:
    """Installs the build under a DESTDIR that any user can read. Returns the prefix in there."""
    root = root or lab.path("root")
    lab.execute(["meson", "install", "--no-rebuild", "-C", PLAIN_BUILD, "--destdir", root])
    return root / configured_prefix().lstrip("/")


class Machine:
    """This machine in namespaces that keep changes to /etc, /usr, /var, /run, /dev/shm and the
    network to themselves. `enter` goes before a command that should run there. A machine may
    share the `network` of another.
    """

    def __init__(self, lab: Lab, network: "Machine | None" = None):
        self.lab = lab
        layers = lab.path("layers")
        layers.mkdir()
        join = ["nsenter", "--net", f"-t{network.pid}"] if network else ["unshare", "--net"]
        keeper = lab.spawn([*join, "unshare", "--mount", "sh", "-ec", ISOLATE, "sh", layers])
        keeper.expect("^ready$")
        self.enter = ["nsenter", f"--target={keeper.pid}", "--mount", "--net", f"--wdns={lab.dir}",
                      "env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", "LC_ALL=C"]
        self.pid: int = keeper.pid
        self.root = Path(f"/proc/{keeper.pid}/root")
        self.prefix = configured_prefix()
        self.etc = "/etc" if self.prefix == "/usr" else f"{self.prefix}/etc"

    def spawn(self, command: str) -> Process:
        return self.lab.spawn([*self.enter, "bash", "-ec", command], command.split()[0])

    def shell(self, command: str, status: int | None = 0, timeout: float = DEADLINE) -> str:
        """Both output streams of a command, which must end with `status` unless that is None."""
        process = self.spawn(f"{command}\n")
        return (process.finish(status, timeout) + process.stderr).strip()

    def write(self, path: str, text: str, mode: int = 0o644) -> None:
        file = self.root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        file.chmod(mode)

    def install(self) -> None:
        """As `make install` does. Services run under systemctl.py, since there is no systemd."""
        assert self.prefix in ("/usr", "/usr/local"), "configure the build for /usr or /usr/local"
        root = self.lab.path("root")
        stage(self.lab, root)
        stand_in = shlex.join([sys.executable, str(ROOT / "tools/harness/systemctl.py")])
        self.write("/usr/local/bin/systemctl", f'#!/bin/sh\nexec {stand_in} "$@"\n', 0o755)
        self.shell(f"""
            cp --remove-destination {shlex.quote(str(BUILD))}/memblade-tool \
                "$(find {root} -name memblade-tool)"
            cp -an {root}{self.etc}/. {self.etc}/ || true  # config files are never replaced
            rm -r {root}{self.etc}
            cp -a --remove-destination {root}/. /
            mkdir -p /run/systemd/system""")

    def uninstall(self, status: int | None = 0, **variables: Any) -> str:
        words = ["make", "-C", ROOT, "uninstall", f"PREFIX={self.prefix}",
                 *(f"{name}={value}" for name, value in variables.items())]
        return self.shell(shlex.join(map(str, words)), status)

    def stat(self, target: str = "") -> dict[str, Any]:
        return dict(json.loads(self.shell(f"memblade stat --json {target}")))

    def make_package(self, name: str, files: dict[str, str | Path] | None = None,
                     **fields: str) -> Path:
        """A Debian package. A Path among the `files` is the target of a link."""
        tree = self.lab.path(name)
        fields = dict(Package=name, Version="1", Architecture="all", Maintainer="test",
                      Description="test", **fields)
        control = "".join(f"{field}: {value}\n" for field, value in fields.items())
        for path, content in [("/DEBIAN/control", control), *(files or {}).items()]:
            file = tree / path.lstrip("/")
            file.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, Path):
                file.symlink_to(content)
            else:
                file.write_text(content)
                file.chmod(0o755)
        self.lab.execute(["dpkg-deb", "--build", tree])
        return Path(f"{tree}.deb")
