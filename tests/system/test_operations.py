"""Runs docs/operations.md from top to bottom, on five machines, under a VM that must not notice."""

import random
import re

import pytest

from harness import MIB, ROOT, wait_until
from harness.install import Machine
from harness.vm import Guest, Ports

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

MANUAL = (ROOT / "docs/operations.md").read_text()
ADDRESSES = {"blade1": "127.0.0.11", "blade2": "127.0.0.12", "blade3": "127.0.0.13",
             "target": "127.0.0.1"}
KEY = "/etc/memblade/blade.key"
DATA_ADDRESS, DATA_BYTES = 16 * MIB, 48 * MIB
REBOOT = ("systemctl stop memblade-blade; rm /dev/shm/memblade-blade/*; "
          "systemctl start memblade-blade")


class Site:
    def __init__(self, lab):
        self.lab, self.unread = lab, re.findall(r"^```\w+\n(.*?)^```", MANUAL, re.M | re.S)
        self.data = lab.path("data")
        self.data.write_bytes(random.Random(1).randbytes(DATA_BYTES))
        lab.memblade("keygen", lab.dir / "old.key")
        self.host = Machine(lab)
        self.target = Machine(lab, network=self.host)
        self.blades = {f"blade{n}": Machine(lab, network=self.host) for n in (1, 2, 3)}
        for name, blade in self.blades.items():
            self.configure(blade, "blade", f"listen = tcp://{ADDRESSES[name]}:7471")
        for host in self.host, self.target:
            self.configure(host, "host", "blade = tcp://blade1:7471\\nblade = tcp://blade2:7471\\n"
                           f"host-name = {'source' if host is self.host else 'target'}")

    def configure(self, machine, service, lines):
        machine.install()
        hosts = "".join(f"{address} {name}\\n" for name, address in ADDRESSES.items())
        machine.shell(f"""
            [ {machine.etc} = /etc ] || ln -sfn {machine.etc}/memblade /etc/memblade
            printf '{hosts}' >>/etc/hosts
            systemd-sysusers && systemd-tmpfiles --create memblade.conf
            install -m 600 -o memblade old.key {KEY}
            sed -i '/^listen = shm/d; /^\\[{service}\\]/a {lines}\\nkey-file = {KEY}' \
                /etc/memblade/{service}.conf
            systemctl start memblade-{service}""")

    def next_block(self, title):
        block = self.unread.pop(0)
        assert block in MANUAL.split(f"\n## {title}\n")[1].split("\n## ")[0]
        return block

    def start_vm(self, title, machine, *more):
        self.vm = Guest(ports := Ports(self.lab))
        words = ["-S -nodefaults", f"-qmp unix:{ports.monitor},server=on,wait=off", *more]
        machine.shell(self.next_block(title).replace("web1.img", " ".join(words)))

    def run(self, title, **replacements):
        """The next block, on the machines that its first line names."""
        block = self.next_block(title)
        for command, stand_in in replacements.items():
            block = block.replace(command.replace("_", " "), stand_in)
        places = {f"# On {name}": [blade] for name, blade in self.blades.items()}
        places["# On each blade"] = self.blades.values()
        for machine in places.get(block.splitlines()[0], [self.host]):
            machine.shell(block)
        self.check_memory()

    def check_memory(self):
        copy = self.lab.dir / "copy"
        self.vm.qmp("pmemsave", val=DATA_ADDRESS, size=DATA_BYTES, filename=str(copy))
        assert copy.read_bytes() == self.data.read_bytes(), "the VM's memory has changed"

    def guest(self):
        [guest] = self.host.stat()["guests"]
        return guest

    def pages_on(self, blade, key="old.key"):
        return self.host.stat(f"--blade tcp://{blade}:7471 --key-file {key}")["pages"]


def change_limits(site):
    site.run("Change limits")
    guest = site.guest()
    assert (guest["min_bytes"], guest["max_bytes"], guest["weight"]) == (16 * MIB, 32 * MIB, 2)
    site.run("Change limits")
    wait_until(lambda: site.host.stat()["local_limit_bytes"] == 4096 * MIB, "the reload")
    assert site.guest()["remote_bytes"] > 8 * MIB
    site.run("Take a VM's memory back")
    assert site.guest()["remote_bytes"] == 0
    site.run("Take a VM's memory back")
    wait_until(lambda: site.guest()["remote_bytes"] > 8 * MIB, "pages to leave again")


def migrate(site):
    old_vm, source = site.vm, site.host
    site.start_vm("Migrate a VM", site.target)
    assert old_vm.hmp(site.next_block("Migrate a VM").strip()) == ""
    wait_until(lambda: old_vm.qmp("query-migrate")["status"] == "completed", "the migration")
    wait_until(lambda: site.vm.qmp("query-status")["status"] != "inmigrate", "the new QEMU")
    old_vm.request_quit()
    wait_until(lambda: not source.stat()["guests"] and source.stat()["remote_bytes"] == 0)
    source.uninstall()
    site.host = site.target
    site.check_memory()


def change_blades(site):
    assert site.pages_on("blade1") > 0
    site.run("Reboot a machine")
    site.run("Reboot a machine", reboot=REBOOT)
    site.run("Reboot a machine")
    wait_until(lambda: site.check_memory() or site.pages_on("blade1"), "blade1 to be used again")

    daemon = "cat /run/systemd/system/memblade-host.service.pid"
    before = site.host.shell(daemon)
    site.host.install()
    site.run("Upgrade", make_install="")
    assert site.host.shell(daemon) != before

    site.run("Replace a blade")
    wait_until(lambda: [blade["state"] for blade in site.host.stat()["blades"]] == 3 * ["up"],
               "the new blade")
    site.run("Replace a blade")
    site.blades.pop("blade1").uninstall()
    wait_until(lambda: site.check_memory() or site.pages_on("blade3"), "blade3 to be used")


def rotate_key(site):
    for _ in range(4):
        site.run("Rotate a key")
    for blade in site.blades:
        assert site.pages_on(blade, "new.key") > 0
        site.host.shell(f"memblade stat --blade tcp://{blade}:7471 --key-file old.key", 1)


def answer_an_alarm(site):
    command = site.next_block("Answer an alarm")
    site.blades["blade2"].shell("systemctl stop memblade-blade")
    wait_until(lambda: site.host.stat()["alarms"], "an alarm")
    assert f"{ADDRESSES['blade2']}:7471 is down" in site.host.shell(command, 1)
    site.blades["blade2"].shell("systemctl start memblade-blade")
    wait_until(lambda: not site.host.stat()["alarms"], "the alarm to end")
    site.host.shell(command)


def test_the_manual(lab):
    site = Site(lab)
    site.start_vm("Add a VM", site.host,
                  f"-device loader,file={site.data},addr={DATA_ADDRESS},force-raw=on")
    for task in change_limits, migrate, change_blades, rotate_key, answer_an_alarm:
        task(site)

    assert site.next_block("Uninstall") == "make uninstall\n" and not site.unread
    assert "shut them down first" in site.host.uninstall(2)
    site.check_memory()
    site.vm.request_quit()
    wait_until(lambda: not any(site.pages_on(blade, "new.key") for blade in site.blades))
    wait_until(lambda: "Removed memblade" in site.host.uninstall(None), "QEMU to end")
