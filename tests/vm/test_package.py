"""From a clone to a managed VM, on an emulated Debian machine that never sees the checkout."""

import json
import shlex
import shutil

import pytest

from harness import MIB, ROOT, wait_until
from harness.vm.debian import Debian

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

# Guests hold a large file in their RAM, and need no operating system to give it back.
DATA = "/usr/bin/qemu-system-x86_64"
LOADER = f"loader,file={DATA},addr=0x1000000,force-raw=on"
SAVE = 'pmemsave 0x1000000 0x1000000 "{}"'
COMPARE = f"cmp -n {16 * MIB} {DATA} "

DOMAIN = f"""
<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
  <name>NAME</name>
  <memory unit='MiB'>64</memory>
  <os><type arch='x86_64'>hvm</type></os>
  <devices><emulator>PREFIX/bin/memblade-qemu</emulator></devices>
  <qemu:commandline>
    <qemu:arg value='-memblade'/><qemu:arg value='share=web'/>
    <qemu:arg value='-device'/><qemu:arg value='{LOADER}'/>
  </qemu:commandline>
</domain>
"""


def make_in_clone(lab, *words):
    """The clone is gone by the time that this returns."""
    clone = lab.path("clone")
    lab.execute(["git", "clone", "--quiet", f"file://{ROOT}", clone])
    lab.execute(["make", "-C", clone, *words], timeout=1800)
    shutil.rmtree(clone)


def stat(machine):
    return json.loads(machine.shell("memblade stat --json"))


def check_users(machine):
    machine.shell("useradd -m -G memblade member && useradd -m outsider")
    machine.shell("memblade set --local 8M")
    qemu = f"qemu-system-x86_64 -m 64 -S -nodefaults -display none -monitor stdio -device {LOADER}"
    monitor = f"printf '%s\\n' '{SAVE.format('ram')}' quit"
    for options in "--host /run/memblade/host.sock", "--local 8M --stats stats":
        command = f"{monitor} | memblade run {options} -- {qemu}"
        machine.shell("su - member -c " + shlex.quote(f"{command} && {COMPARE} ram && rm ram"))
        refusal = machine.shell(f"su - outsider -c {shlex.quote(command)}", 125)
        assert "usermod -aG memblade" in refusal or "join the memblade group" in refusal
    assert stat(machine)["remote_reads"] > 1000
    assert json.loads(machine.shell("cat /home/member/stats"))["remote_reads"] > 1000
    assert "FAIL" not in machine.shell("su - member -c 'memblade doctor'")
    assert "usermod -aG memblade" in machine.shell("su - outsider -c 'memblade doctor'", 1)


def start_domains(machine, prefix="/usr"):
    machine.shell(f"{prefix}/bin/memblade-setup libvirt")
    for name in "a", "b":
        machine.shell(f"sed 's|NAME|{name}|; s|PREFIX|{prefix}|' /domain.xml >/{name}.xml")
        machine.shell(f"virsh create --paused /{name}.xml", timeout=900)
    for guest in stat(machine)["guests"]:
        assert "(enforce)" in machine.shell(f"cat /proc/{guest['pid']}/attr/current")
        assert "machine.slice" in machine.shell(f"cat /proc/{guest['pid']}/cgroup")


def check_domains(machine):
    for number, name in enumerate("ab", 1):
        ram = f"/var/lib/libvirt/qemu/domain-{number}-{name}/ram"
        machine.shell(f"virsh qemu-monitor-command --hmp {name} '{SAVE.format(ram)}' && "
                      f"{COMPARE} {ram} && rm {ram}")
    assert sorted(guest["name"] for guest in stat(machine)["guests"]) == ["a", "b"]


def test_the_package(lab):
    make_in_clone(lab, "deb", f"BUILD={lab.dir}")
    machine = Debian(lab, {"/memblade.deb": next(lab.dir.glob("memblade_*.deb")),
                           "/domain.xml": DOMAIN.encode()})
    machine.wait_boot()
    machine.shell("dpkg -i /memblade.deb && systemctl is-active memblade-host")
    assert machine.shell("systemctl is-enabled memblade-blade", 1) == "disabled"
    machine.shell("systemctl start memblade-blade")
    machine.shell("memblade stat --blade shm:/run/memblade/blade.sock")
    check_users(machine)

    machine.shell("echo 'local = 16M' >>/etc/memblade/host.conf && systemctl restart memblade-host")
    start_domains(machine)
    assert stat(machine)["remote_bytes"] > 8 * MIB
    for upset in ("systemctl restart memblade-host", "systemctl reload memblade-host",
                  "dpkg -i /memblade.deb", "systemctl kill --signal=KILL memblade-host"):
        machine.shell(upset)
        check_domains(machine)
    machine.shell("memblade set --local 256M")
    check_domains(machine)
    wait_until(lambda: stat(machine)["shared_saved_bytes"] > 4 * MIB, "sharing", 600)
    check_domains(machine)
    assert "memblade" not in machine.shell("journalctl | grep DENIED", None)

    for state in "true", "systemctl stop memblade-host":
        assert "shut them down first" in machine.shell(f"{state} && dpkg --purge memblade", 1)
        machine.shell("systemctl start memblade-host")
        check_domains(machine)
    machine.shell("virsh destroy a && virsh destroy b")
    wait_until(lambda: not stat(machine)["guests"], "the guests to leave")
    machine.shell("dpkg --purge memblade && ! pgrep memblade && ! test -e /etc/memblade")
    assert "memblade" not in machine.shell("grep -r . /etc/apparmor.d/local /etc/dpkg", None)


def test_make_install(lab):
    make_in_clone(lab, "install", f"DESTDIR={lab.dir}/root")
    lab.execute(["tar", "-C", lab.dir / "root", "-cf", lab.dir / "root.tar", "usr"])
    lab.execute(["tar", "-C", ROOT, "-rf", lab.dir / "root.tar", "Makefile", "packaging"])
    machine = Debian(lab, {"/root.tar": lab.dir / "root.tar", "/domain.xml": DOMAIN.encode()})
    machine.wait_boot()
    machine.shell("tar -C / -xf /root.tar")
    guide = (ROOT / "docs/getting-started.md").read_text()
    machine.shell("set -e\n" + guide.partition("sudo make install\n")[2].partition("```")[0]
                  .replace("sudo ", ""))
    check_users(machine)
    start_domains(machine, "/usr/local")
    check_domains(machine)
    assert "shut them down first" in machine.shell("make -C / uninstall", 2)
    machine.shell("virsh destroy a && virsh destroy b")
    machine.shell("make -C / uninstall && ! pgrep memblade && ! systemctl cat memblade-host")
