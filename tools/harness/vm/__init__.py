"""Real Linux guests in QEMU: Debian's 6.12 kernel, busybox, and a shell on a serial port.

    from harness.vm import Disk, Image, Vm

    def test_vm(lab):
        host = lab.host(local="64M")
        image = Image(lab, programs=["/usr/bin/sqlite3"])    # with its libraries, in /bin
        disk = Disk(lab, mib=128)                            # seeded random bytes
        vm = Vm(lab, image, mib=256, drives=[disk.drive()], prefix=host.run_prefix(share="g"))
        vm.wait_boot()
        vm.load("vda")                                       # into the guest's memory
        assert vm.checksum("vda") == disk.checksum
        vm.shell("sqlite3 -version")                         # its output; status 0 is required
        vm.qmp("query-status")
        vm.quit()

When something else starts QEMU, such as libvirt, give it image.kernel, image.initrd and
KERNEL_ARGUMENTS, make ports.console its first serial port (a file) and ports.shell its second
(a listening socket), and drive it with Guest(ports). EmulatedHost has a working /dev/kvm.
"""

from .disk import Disk
from .emulated_host import EmulatedHost
from .guest import Guest, Ports
from .image import Image
from .kernels import Kernel
from .qemu import KERNEL_ARGUMENTS, Vm, kvm_works

__all__ = ["KERNEL_ARGUMENTS", "Disk", "EmulatedHost", "Guest", "Image", "Kernel", "Ports", "Vm",
           "kvm_works"]
