"""A whole Linux machine under emulation, for what the real one may lack: KVM, RDMA, VFIO.

Its CPU has AMD's virtualisation extensions, so QEMU/KVM runs inside it with nested paging.
Use it for correctness, never for timing.
"""

import json
import shlex
from pathlib import Path
from typing import Any, Iterable, Mapping, Sequence

from ..lab import Lab
from ..paths import PLAIN_BUILD
from ..util import wait_until
from .guest import DEADLINE, Guest, Ports
from .image import Content, Image
from .qemu import QEMU, Vm, chardevs_of, qemu_command

MEMBLADE_FILES = ("memblade", "memblade-tool", "memblade-export", "libmemblade-agent.so")
FIRMWARE = ("/usr/share/seabios/bios-256k.bin", "/usr/share/qemu/pvh.bin",
            "/usr/share/qemu/kvmvapic.bin", "/usr/share/qemu/linuxboot_dma.bin")
# Without the features that are slow to emulate. Never add -icount: QEMU then delivers some of KVM's
# injected interrupts twice, the second time with interrupts off, which deadlocks the inner guest.
PROCESSOR = ("-cpu", "max,la57=off,erms=off,fsrm=off,smap=off,smep=off,pku=off,pks=off,"
             "xsave=off,avx=off,avx2=off")


class EmulatedHost(Vm):
    """Has memblade in /bin. With `guest_image` it also has QEMU, and room for `guests` guests."""

    def __init__(self, lab: Lab, guest_image: Image | None = None, guests: int = 1,
                 mib: int = 1536, drives: Sequence[str] = (), arguments: Sequence[Any] = (),
                 programs: Iterable[Any] = (), libraries: Iterable[Any] = (),
                 files: Mapping[str, Content] | None = None, modules: Iterable[str] = (),
                 flavour: str = "cloud"):
        built = [path for name in MEMBLADE_FILES if (path := PLAIN_BUILD / name).exists()]
        programs, files = [*programs, *built], dict(files or {})
        self._free_ports: list[Ports] = []
        if guest_image:
            self._free_ports = [Ports(lab) for _ in range(guests)]
            programs, modules = [*programs, QEMU], [*modules, "kvm-amd"]
            files |= {"/guest/vmlinux": guest_image.kernel, "/guest/initrd": guest_image.initrd}
            files |= {f"/guest/{Path(path).name}": path for path in FIRMWARE}
        super().__init__(lab, Image(lab, programs, libraries, files, modules, flavour), mib,
                         drives, [*PROCESSOR, *_forward(self._free_ports), *arguments])

    def background(self, argv: Sequence[Any], name: str) -> None:
        """Starts a command whose output, and at last its status, go to the console."""
        self.shell(f"({shlex.join(map(str, argv))}; echo {name} ended with $?) "
                   ">/dev/console 2>&1 &")

    def start_host(self, *options: Any) -> None:
        """Starts `memblade host`. Its guests take run_prefix()."""
        self.background(["memblade", "host", "--listen", "/tmp/host.sock", *options], "host")
        self.wait_shell("memblade stat --host /tmp/host.sock")

    @staticmethod
    def run_prefix(*options: str) -> list[str]:
        return ["memblade", "run", "--host", "/tmp/host.sock", *options, "--"]

    def stat(self) -> dict[str, Any]:
        return dict(json.loads(self.shell("memblade stat --host /tmp/host.sock --json")))

    def wait_shell(self, command: str) -> None:
        """Repeats a command until it succeeds."""
        wait_until(lambda: self.shell(f"{command} >/dev/null 2>&1; echo $?") == "0",
                   command, DEADLINE)

    def kvm_guest(self, mib: int = 256, drives: Sequence[str] = (),
                  arguments: Sequence[str] = (), prefix: Sequence[str] = ()) -> "KvmGuest":
        guest = KvmGuest(self._free_ports.pop(), self)
        guest.connect()  # a port with nobody at our end reads as closed at the other
        devices = [self.shell(f"basename $(dirname $(grep -lx {name} "
                              "/sys/class/virtio-ports/*/name))")
                   for name in _port_names(guest.ports)]
        command = qemu_command("/guest/vmlinux", "/guest/initrd", mib, "kvm",
                               [f"pipe,path=/dev/{device}" for device in devices], drives)
        self.background([*prefix, *command, "-L", "/guest", *arguments], guest.name)
        return guest


class KvmGuest(Guest):
    def __init__(self, ports: Ports, machine: EmulatedHost):
        super().__init__(ports)
        self.name = ports.console.stem
        self._machine = machine

    def check(self) -> None:
        super().check()
        self._machine.check()
        assert f"{self.name} ended" not in self._machine.console, self._machine.console[-3000:]

    def quit(self) -> None:
        self.request_quit()
        wait_until(lambda: f"{self.name} ended with 0" in self._machine.console,
                   "the KVM guest's QEMU to end", DEADLINE)


def _port_names(ports: Ports) -> list[str]:
    return [f"port{path.name}" for path in (ports.console, ports.shell, ports.monitor)]


def _forward(all_ports: Sequence[Ports]) -> list[str]:
    """Virtio ports that carry the inner guests' consoles, shells and monitors out to us."""
    words = ["-device", "virtio-serial"]
    for ports in all_ports:
        for name, backend in zip(_port_names(ports), chardevs_of(ports)):
            words += ["-chardev", f"{backend},id={name}",
                      "-device", f"virtserialport,chardev={name},name={name}"]
    return words
