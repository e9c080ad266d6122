"""The Proxmox recipe, on Debian's QEMU. What qemu-server does is modelled on its source."""

import json
import re
import shlex
from pathlib import Path

import pytest

from harness import MIB, ROOT, wait_until
from harness.install import Machine
from harness.vm import KERNEL_ARGUMENTS, Guest, Ports

CONFIG = "/etc/pve/qemu-server/100.conf"
PID_FILE = "/var/run/qemu-server/100.pid"
TRACES = "stat -c %N /usr/bin/kvm*; ls /etc/dpkg/dpkg.cfg.d; dpkg-divert --list '*/kvm'"

# qemu-server's order. Only Proxmox's QEMU knows `-id 100`, and `+pve0` after the machine's type.
COMMAND = """
    /usr/bin/kvm -name 'web1,debug-threads=on' -no-shutdown
    -chardev 'socket,id=qmp,path={ports.monitor},server=on,wait=off' -mon 'chardev=qmp,mode=control'
    -pidfile {pid_file} -daemonize -smbios 'type=1,uuid=0c6e9d2a-41f5-4b83-9a57-d1e8b3f6c204'
    -smp '1,sockets=1,cores=1,maxcpus=1' -nodefaults -boot 'menu=on,strict=on,reboot-timeout=1000'
    -vnc 'unix:/var/run/qemu-server/100.vnc,password=on' -cpu qemu64 -m 256
    -object 'iothread,id=iothread-virtio0'
    -object '{{"id":"throttle-drive-virtio0","limits":{{}},"qom-type":"throttle-group"}}'
    -device 'pci-bridge,id=pci.1,chassis_nr=1,bus=pci.0,addr=0x1e'
    -device 'vmgenid,guid=5b1f7e44-93c0-4d6a-8e21-7fa90c3d58b6'
    -device 'piix3-usb-uhci,id=uhci,bus=pci.0,addr=0x1.0x2'
    -device 'usb-tablet,id=tablet,bus=uhci.0,port=1' -device 'VGA,id=vga,bus=pci.0,addr=0x2'
    -chardev 'file,id=serial0,path={ports.console},append=on' -device 'isa-serial,chardev=serial0'
    -chardev 'socket,id=serial1,path={ports.shell},server=on,wait=off'
    -device 'isa-serial,chardev=serial1'
    -device 'virtio-balloon-pci,id=balloon0,bus=pci.0,addr=0x3,free-page-reporting=on'
    -blockdev {blockdev}
    -device 'virtio-blk-pci,drive=drive-virtio0,bus=pci.0,addr=0xa,iothread=iothread-virtio0'
    -netdev 'type=tap,id=net0,ifname=tap100i0,script=/usr/libexec/pve-bridge,downscript=no'
    -device 'virtio-net-pci,netdev=net0,bus=pci.0,addr=0x12,id=net0,romfile='
    -machine 'accel=tcg,type=pc'
"""

# Like the real one, a Perl program that is large enough to become a guest.
BRIDGE_SCRIPT = """#!/usr/bin/perl
my $modules = 'x' x (32 << 20);
exit system('ip', 'link', 'set', $ARGV[0], 'up');
"""


@pytest.fixture
def node(lab):
    node = Machine(lab)
    node.install()
    node.shell("mkdir /run/qemu-server")
    return node


def recipe(comment):
    """The manual's command that has this comment."""
    manual = (ROOT / "docs/libvirt-and-proxmox.md").read_text()
    return re.search(rf"^(memblade-setup proxmox.*?) +# {comment}", manual, re.MULTILINE)[1]


def version_and_date(node):
    """Proxmox asks for the version again only when the date changes."""
    return node.shell("/usr/bin/kvm --version | head -1"), node.shell("stat -Lc %Y /usr/bin/kvm")


def running_pid(node):
    pid = int(node.shell(f"cat {PID_FILE}"))
    words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
    assert words[0] == "/usr/bin/kvm" and words[words.index("-pidfile") + 1] == PID_FILE
    return pid


def start_plain_vm(node):
    node.shell(f"/usr/bin/kvm -machine accel=tcg -S -display none -pidfile {PID_FILE} -daemonize")
    pid = running_pid(node)
    assert "memblade" not in Path(f"/proc/{pid}/maps").read_text()
    node.shell(f"kill {pid}")
    wait_until(lambda: not (node.root / "run/qemu-server/100.pid").exists(), "QEMU to end")


def test_a_vm_starts_through_the_recipe_which_is_then_undone(lab, node, image, disk):
    before = node.shell(TRACES), version_and_date(node)
    assert "fix: memblade-setup proxmox" in node.shell(recipe("check"), 1)
    for _ in "first", "again":
        node.shell(recipe("set up"))
        assert "FAIL" not in node.shell(recipe("check"))
    assert version_and_date(node) == before[1]
    start_plain_vm(node)

    node.shell("memblade set --local 64M")
    ports = Ports(lab)
    file = {"driver": "raw", "file": {"driver": "file", "filename": str(disk.path)}}
    blockdev = {"driver": "throttle", "throttle-group": "throttle-drive-virtio0",
                "node-name": "drive-virtio0", "file": file}
    args = "-memblade share=web,min=16M,max=64M,weight=3,slowdown=5%"
    node.write(CONFIG, f"args: {args}\nmemory: 256\n")
    node.write("/usr/libexec/pve-bridge", BRIDGE_SCRIPT, 0o755)
    command = COMMAND.format(ports=ports, pid_file=PID_FILE,
                             blockdev=shlex.quote(json.dumps(blockdev)))
    node.shell(" ".join(command.split()) + f" {args} -kernel {image.kernel} "
               f"-initrd {image.initrd} -append '{KERNEL_ARGUMENTS}'")
    vm = Guest(ports)
    vm.wait_boot()
    vm.load("vda")
    [guest] = node.stat()["guests"]
    assert (guest["name"], guest["pid"], guest["group"]) == ("web1", running_pid(node), "web")
    assert guest["weight"] == 3 and guest["remote_bytes"] > 64 * MIB
    assert ",UP" in node.shell("ip link show tap100i0")

    assert "qm set 100 --delete args" in node.shell(recipe("undo"), 1)
    assert "FAIL" not in node.shell(recipe("check"))
    node.write(CONFIG, f"args: {args}\n\n[PENDING]\ndelete: args\n\n[monday]\nargs: {args}\n")
    for _ in "first", "again":
        node.shell(recipe("undo"))
        assert (node.shell(TRACES), version_and_date(node)) == before
    assert vm.checksum("vda") == disk.checksum
    vm.request_quit()
    wait_until(lambda: not node.stat()["guests"], "the VM to leave")
    start_plain_vm(node)


def test_proxmox_notices_an_upgrade_of_qemu(node):
    node.shell(recipe("set up"))
    _, old_date = version_and_date(node)
    upgrade = node.make_package("pve-qemu-kvm", Replaces="qemu-system-x86, pve-qemu-kvm", files={
        "/usr/bin/qemu-system-x86_64": "#!/bin/sh\necho QEMU emulator version 99.0.0\n",
        "/usr/bin/kvm": Path("qemu-system-x86_64")})
    node.shell(f"dpkg --install {upgrade}")
    version, date = version_and_date(node)
    assert version == "QEMU emulator version 99.0.0" and date != old_date
    assert node.shell(f"stat -c %Y {node.prefix}/bin/memblade-qemu") == date  # for libvirt
    assert "FAIL" not in node.shell(recipe("check"))

    node.shell("touch -d tomorrow /usr/bin/qemu-system-x86_64")
    assert "fix: memblade-setup refresh" in node.shell(recipe("check"), 1)
    node.shell("memblade-setup refresh && " + recipe("check"))


def test_other_vms_start_whatever_becomes_of_memblade(node):
    node.shell(recipe("set up"))
    node.write("/usr/local/bin/qemu-system-x86_64", "#!/bin/sh\nexit 1\n", 0o755)
    node.shell("systemctl stop memblade-host")
    assert "FAIL" in node.shell(recipe("check"), 1)
    start_plain_vm(node)
    node.shell(f"rm {node.prefix}/bin/memblade*")
    start_plain_vm(node)
    node.shell(f"dpkg --install {node.make_package('anything')}")


def test_an_earlier_attempt_is_finished(node):
    before = node.shell(TRACES)
    for earlier in ("--rename /usr/bin/kvm && ln -s memblade-qemu /usr/bin/kvm",
                    "--rename /usr/bin/kvm", "--no-rename /usr/bin/kvm",
                    "--no-rename /usr/bin/kvm && cp -a /usr/bin/kvm{,.distrib}"):
        node.shell(f"dpkg-divert --local {earlier}")
        node.shell(recipe("set up") + " && " + recipe("undo"))
        assert node.shell(TRACES) == before


def test_uninstall_undoes_the_recipe(node):
    before = node.shell(TRACES)
    node.shell(recipe("set up"))
    node.write(CONFIG, "memory: 256\n\n[PENDING]\nargs: -memblade on\n")
    assert "VM 100 would no longer start" in node.uninstall(2)
    node.write(CONFIG, "memory: 256\n")
    node.uninstall()
    assert node.shell(TRACES) == before


def test_another_wrapper_is_left_alone(node):
    node.shell("dpkg-divert --local --rename --add /usr/bin/kvm")
    node.write("/usr/bin/kvm", "#!/bin/sh\n", 0o755)
    before = node.shell(TRACES)
    assert "another wrapper" in node.shell(recipe("set up"), 1)
    node.shell(recipe("undo"))
    assert node.shell(TRACES) == before


def test_the_host_outlasts_the_units_that_stop_vms(node):
    unit = node.shell(f"cat {node.prefix}/lib/systemd/system/memblade-host.service")
    later = " ".join(re.findall(r"^Before=(.*)", unit, re.MULTILINE)).split()
    assert {"pve-guests.service", "pve-ha-lrm.service", "libvirt-guests.service"} <= set(later)
