"""A VM's life under real libvirt, with libvirt's user, private /dev and sandbox.

The daemon runs in a mount namespace that hides the machine's own libvirt folders. It leaves cgroups
alone; test_package.py covers its device rules and AppArmor.
"""

import pwd
from pathlib import Path

import pytest

from harness import MIB, require_tools, wait_until
from harness.install import stage
from harness.vm import KERNEL_ARGUMENTS, Guest, Ports

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

START_DAEMON = r"""
    for folder in /run /etc/libvirt /var/lib/libvirt /var/cache/libvirt /var/log/libvirt; do
        mount -t tmpfs -o mode=755 tmpfs $folder
    done
    printf '%s\n' 'cgroup_controllers = []' 'security_driver = "none"' 'stdio_handler = "file"' \
        >/etc/libvirt/qemu.conf
    printf '%s\n' 'auth_unix_rw = "none"' "unix_sock_dir = \"$1\"" >/etc/libvirt/libvirtd.conf
    exec /usr/sbin/libvirtd
"""

DOMAIN = """
<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
  <name>web1</name>
  <memory unit='MiB'>256</memory>
  <os>
    <type arch='x86_64'>hvm</type>
    <kernel>{image.kernel}</kernel><initrd>{image.initrd}</initrd><cmdline>{arguments}</cmdline>
  </os>
  <features><acpi/></features>
  <devices>
    <emulator>{prefix}/bin/memblade-qemu</emulator>
    <disk type='file'><source file='{disk.path}'/><target dev='vda' bus='virtio'/></disk>
    <serial type='file'><source path='{ports.console}' append='on'/></serial>
    <serial type='unix'><source mode='bind' path='{ports.shell}'/></serial>
    <controller type='usb' model='none'/>
    <memballoon model='virtio'/>
  </devices>
  <qemu:commandline>
    <qemu:arg value='-memblade'/>
    <qemu:arg value='host={host.socket},share=web,min=16M,max=56M'/>
  </qemu:commandline>
</domain>
"""


@pytest.fixture
def virsh(lab):
    require_tools("virsh", "/usr/sbin/libvirtd")
    folder = lab.path("libvirt")
    folder.mkdir()
    lab.spawn(["unshare", "--mount", "sh", "-ec", START_DAEMON, "sh", folder], "libvirtd")
    wait_until((folder / "libvirt-sock").exists, "libvirtd to listen")
    uri = f"qemu:///system?socket={folder}/libvirt-sock"
    return lambda *words: lab.execute(["virsh", "-c", uri, *words], timeout=300).stdout


def test_a_domain_lives_through_a_host_restart(lab, virsh, image, disk):
    host = lab.host(local="64M", socket_group="libvirt-qemu")
    ports, xml, saved = Ports(lab), lab.path("domain.xml"), lab.path("saved")
    xml.write_text(DOMAIN.format(image=image, arguments=KERNEL_ARGUMENTS, prefix=stage(lab),
                                 disk=disk, ports=ports, host=host))
    virsh("define", xml)
    virsh("start", "web1")
    vm = Guest(ports)
    vm.wait_boot()
    vm.load("vda")

    guest = host.guest_stat("web1")
    assert (guest["group"], guest["min_bytes"], guest["max_bytes"]) == ("web", 16 * MIB, 56 * MIB)
    assert guest["remote_bytes"] > 64 * MIB
    status = Path(f"/proc/{guest['pid']}/status").read_text()
    assert f"Uid:\t{pwd.getpwnam('libvirt-qemu').pw_uid}\t" in status and "Seccomp:\t2" in status
    assert not Path(f"/proc/{guest['pid']}/root/dev/userfaultfd").exists()

    for mib in 232, 256:
        virsh("setmem", "web1", f"{mib}M", "--live")
        wait_until(lambda: f"actual {mib * 1024}\n" in virsh("dommemstat", "web1"), "the balloon")

    vm.begin("md5sum /data/vda")
    host.restart(kill=True)
    assert vm.result().split()[0] == disk.checksum

    virsh("save", "web1", saved)
    host.wait_stat(lambda stat: not stat["guests"])
    vm.disconnect()
    virsh("restore", saved)
    assert vm.checksum("vda") == disk.checksum
    assert host.guest_stat("web1")["remote_bytes"] > 64 * MIB

    virsh("destroy", "web1")
    host.wait_stat(lambda stat: not stat["guests"] and stat["remote_bytes"] == 0)
