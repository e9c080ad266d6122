"""Two hosts and a blade, each in a network namespace of its own."""

import os

import pytest

from harness import MIB, wait_until
from harness.vm import Disk, Vm

BLADE_ADDRESS = "192.0.2.1"


class Namespace:
    """It lasts as long as its processes, so the lab's clean-up removes it."""

    def __init__(self, lab):
        self._lab = lab
        self.pid = lab.spawn(["unshare", "--net", "sleep", "infinity"]).pid
        wait_until(lambda: os.readlink(f"/proc/{self.pid}/ns/net")
                   != os.readlink("/proc/self/ns/net"), "the new namespace")
        self.prefix = ["nsenter", "--target", self.pid, "--net"]
        self.ip("link set lo up")

    def ip(self, *commands):
        for command in commands:
            self._lab.execute([*self.prefix, "ip", *command.split()])

    def link(self, other, name, own_address, other_address):
        self.ip(f"link add {name} type veth peer name {name} netns {other.pid}")
        for side, near, far in ((self, own_address, other_address),
                                (other, other_address, own_address)):
            side.ip(f"address add {near} peer {far} dev {name}", f"link set {name} up")


@pytest.mark.timeout(600)
def test_a_blade_stores_what_two_hosts_have_in_common_once(lab, image):
    disk, key, blade_side = Disk(lab, mib=128), lab.key_file(), Namespace(lab)
    host_sides = [Namespace(lab), Namespace(lab)]
    for number, side in enumerate(host_sides, 2):
        blade_side.link(side, f"veth{number}", BLADE_ADDRESS, f"192.0.2.{number}")
    blade = lab.blade(listen=f"tcp://{BLADE_ADDRESS}:7400", key_file=key, prefix=blade_side.prefix)

    def run_guest(side, name):
        host = lab.host(local="48M", blade=blade.uri, key_file=key, host_name=name,
                        prefix=side.prefix)
        vm = Vm(lab, image, drives=[disk.drive()], prefix=host.run_prefix(share="fleet"))
        vm.wait_boot()
        vm.load("vda")
        assert vm.checksum("vda") == disk.checksum
        return vm

    first = run_guest(host_sides[0], "first")
    alone = blade.wait_stat(lambda stat: stat["stored_bytes"] >= 80 * MIB)
    second = run_guest(host_sides[1], "second")

    # The disk cannot be compressed: a second copy would add at least 80 MiB.
    both = blade.wait_stat(lambda stat: stat["logical_bytes"] >= alone["logical_bytes"] + 80 * MIB)
    print({name: (alone[name], both[name]) for name in ("logical_bytes", "stored_bytes")})
    assert len(both["hosts"]) == 2
    assert both["stored_bytes"] < alone["stored_bytes"] + 64 * MIB

    # What the first host leaves behind still serves the second.
    first.quit()
    blade.wait_stat(lambda stat: stat["logical_bytes"] < both["logical_bytes"] - 64 * MIB)
    assert second.checksum("vda") == disk.checksum
