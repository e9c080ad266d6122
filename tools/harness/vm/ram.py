"""A guest's RAM as QEMU and the kernel see it, which owes nothing to memblade's own figures."""

import array
import hashlib

from ..util import MIB, PAGE
from .qemu import Vm

PRESENT = 1 << 63
FRAME_NUMBER = (1 << 55) - 1


def physical_pages(vm: Vm) -> list[int | None]:
    """The machine's page behind each page of the guest's boot memory, or None. Needs root."""
    start = int(vm.hmp("gpa2hva 0").split()[-1], 16)
    with open(f"/proc/{vm.pid}/pagemap", "rb") as pagemap:
        pagemap.seek(start // PAGE * 8)
        entries = array.array("Q", pagemap.read(vm.mib * MIB // PAGE * 8))
    return [entry & FRAME_NUMBER if entry & PRESENT else None for entry in entries]


def resident_bytes(vm: Vm) -> int:
    return len(set(physical_pages(vm)) - {None}) * PAGE


def dump(vm: Vm, path: object) -> None:
    vm.qmp("pmemsave", val=0, size=vm.mib * MIB, filename=str(path))


def page_digests(vm: Vm) -> dict[int, bytes]:
    """A digest of each page that is not all zeros, by page number. Stop the guest first."""
    path = vm.ports.lab.path("ram")
    dump(vm, path)
    zeros = bytes(PAGE)
    # The PC's firmware and video window hides the RAM beneath it.
    hidden = range(0xA0000 // PAGE, MIB // PAGE)
    with open(path, "rb") as file:
        pages = enumerate(iter(lambda: file.read(PAGE), b""))
        digests = {number: hashlib.sha1(page).digest() for number, page in pages
                   if page != zeros and number not in hidden}
    path.unlink()
    return digests
