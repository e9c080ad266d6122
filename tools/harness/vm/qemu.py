"""Starts QEMU."""

import os
import shutil
from pathlib import Path
from typing import Any, Sequence

from .. import kernel
from ..lab import Lab
from ..util import wait_until
from .guest import DEADLINE, Guest, Ports
from .image import Image

RHEL_QEMU = "/usr/libexec/qemu-kvm"
QEMU = RHEL_QEMU if os.path.exists(RHEL_QEMU) and not shutil.which("qemu-system-x86_64") \
    else "qemu-system-x86_64"
# no_timer_check: on a busy machine the timer's self-test can miss its ticks, and panic.
KERNEL_ARGUMENTS = ("console=ttyS0 quiet no_timer_check nosoftlockup mitigations=off "
                    "cryptomgr.notests tsc=reliable")


def qemu_command(vmlinux: Any, initrd: Any, mib: int, accel: str, chardevs: Sequence[str],
                 drives: Sequence[str]) -> list[str]:
    """`chardevs` are the back ends of the console, the shell and the monitor."""
    words = [QEMU, "-nodefaults", "-no-user-config", "-display", "none", "-accel", accel,
             "-m", str(mib), "-kernel", str(vmlinux), "-initrd", str(initrd),
             "-append", KERNEL_ARGUMENTS]
    for name, backend in zip(("console", "shell", "monitor"), chardevs):
        words += ["-chardev", f"{backend},id={name}"]
    words += ["-serial", "chardev:console", "-serial", "chardev:shell",
              "-mon", "monitor,mode=control"]
    return words + [word for drive in drives for word in ("-drive", drive)]


def chardevs_of(ports: Ports) -> list[str]:
    return [f"file,path={ports.console},append=on",
            f"socket,path={ports.shell},server=on,wait=off",
            f"socket,path={ports.monitor},server=on,wait=off"]


class Vm(Guest):
    """`prefix` goes before QEMU: host.run_prefix(), or [MEMBLADE, "run", ..., "--"]."""

    def __init__(self, lab: Lab, image: Image, mib: int = 256, drives: Sequence[str] = (),
                 arguments: Sequence[Any] = (), prefix: Sequence[Any] = (), accel: str = "tcg",
                 env: dict[str, str] | None = None):
        super().__init__(Ports(lab))
        self.mib = mib
        self._pid_file = lab.path("qemu.pid")
        command = qemu_command(image.kernel, image.initrd, mib, accel, chardevs_of(self.ports),
                               drives)
        self._daemonized = "-daemonize" in arguments
        self.process = lab.spawn([*prefix, *command, "-pidfile", self._pid_file, *arguments],
                                 "qemu", env)

    @property
    def pid(self) -> int:
        """QEMU's own, whatever started it."""
        self.qmp("query-status")
        return int(self._pid_file.read_text())

    def check(self) -> None:
        super().check()
        status = self.process.returncode
        assert status is None or (status == 0 and self._daemonized), \
            f"QEMU ended with {status}:\n{self.process.stderr[-2000:]}"

    def quit(self) -> None:
        pid = self.pid
        self.request_quit()
        wait_until(lambda: not kernel.alive(pid), "QEMU to end", DEADLINE)
        self.process.finish()


def kvm_works(lab: Lab, image: Image) -> bool:
    """Some machines have a /dev/kvm that cannot run a guest, so boot one to find out."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    if not flags & {"vmx", "svm"} or not os.access("/dev/kvm", os.R_OK | os.W_OK):
        return False
    vm = Vm(lab, image, accel="kvm")
    try:
        vm.wait_boot(timeout=20)
        return True
    except (AssertionError, TimeoutError):
        return False
    finally:
        vm.process.kill()
