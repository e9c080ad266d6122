"""Direct I/O on NFS, which holds pages by a plain reference, while those pages are evicted."""

import shlex

import pytest

from harness import MIB, PAGE, PLAIN_BUILD
from harness.vm import Disk, EmulatedHost, nfs

SLOW = 900  # seconds for one step
HELD_IO = PLAIN_BUILD / "tests" / "io" / "held_io"
GUEST_MIB = 12


def nfs_machine(lab, local, bytes_per_second, **settings):
    machine = EmulatedHost(lab, programs=[HELD_IO, *nfs.PROGRAMS], modules=nfs.MODULES, **settings)
    machine.wait_boot()
    nfs.mount_nfs(machine)
    nfs.slow_link(machine, bytes_per_second)
    machine.start_host("--local", local)
    return machine


def transfer(machine, request_kib, *commands, options=()):
    """held_io checks every byte. Keeping all pages local would be right too, but proves little."""
    before = machine.stat()["remote_reads"]
    guest = shlex.join([*machine.run_prefix(), "held_io", "/nfs/file", str(GUEST_MIB),
                        str(request_kib), *options])
    output = machine.shell(f"printf '%s\\n' {shlex.join(commands)} | {guest}", timeout=SLOW)
    assert output.count("done ") == 1 + len(commands)
    paged = (machine.stat()["remote_reads"] - before) * PAGE
    assert paged >= len(commands) * GUEST_MIB * MIB // 2


@pytest.mark.timeout(900)
def test_a_direct_read(lab):
    transfer(nfs_machine(lab, "2M", 4 * MIB, mib=512), 1024, "read aio")


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("engine", ["plain", "aio", "uring"])
def test_direct_reads_and_writes(lab, engine):
    machine = nfs_machine(lab, "2M", 2 * MIB, mib=512)
    for request_kib in 256, 4096:
        transfer(machine, request_kib, f"write {engine}", f"read {engine}")


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_a_direct_read_in_a_process_without_huge_pages(lab):
    machine = nfs_machine(lab, "2M", 2 * MIB, mib=512)
    transfer(machine, 1024, "read aio", options=["no-huge-pages"])


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("aio", ["threads", "native", "io_uring"])
def test_a_vm_whose_disks_are_on_nfs(lab, image, aio):
    disk = Disk(lab, mib=48)
    machine = nfs_machine(lab, "24M", 2 * MIB, guest_image=image, drives=[disk.drive()])
    machine.shell("cp /dev/vda /served/source && truncate -s 48M /served/copy")
    drives = [f"file=/nfs/{name},format=raw,if=virtio,cache=none,aio={aio}"
              for name in ("source", "copy")]
    guest = machine.kvm_guest(drives=drives, prefix=machine.run_prefix())
    guest.wait_boot(SLOW)
    guest.shell("dd if=/dev/vda of=/data/vda bs=24M iflag=direct", timeout=SLOW)
    assert guest.checksum("vda", SLOW) == disk.checksum
    guest.shell("dd if=/data/vda of=/dev/vdb bs=24M oflag=direct conv=fsync", timeout=SLOW)
    assert machine.shell("md5sum /served/copy").split()[0] == disk.checksum
    assert machine.stat()["remote_reads"] * PAGE >= 96 * MIB
    guest.quit()
