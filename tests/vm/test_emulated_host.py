"""Real KVM and real RDMA verbs, inside a machine that is itself emulated."""

import json
from pathlib import Path

import pytest

from harness import MIB, PAGE, wait_until
from harness.vm import Disk, EmulatedHost
from harness.vm.disk import read_only_drive

SLOW = 600  # seconds for one step, two emulations deep
DIRECT_DRIVE = read_only_drive("/dev/vda", "cache=none,aio=native")


def boot_and_load(machine, *run_options):
    guest = machine.kvm_guest(drives=[DIRECT_DRIVE], prefix=machine.run_prefix(*run_options))
    guest.wait_boot(SLOW)
    assert guest.qmp("query-kvm")["enabled"]
    guest.load("vda", SLOW)
    return guest


@pytest.mark.timeout(900)
def test_checksum_under_kvm(lab, image, disk):
    machine = EmulatedHost(lab, image, drives=[disk.drive()])
    machine.wait_boot()
    machine.start_host("--local", "64M")
    guest = boot_and_load(machine)
    assert guest.checksum("vda", SLOW) == disk.checksum
    stat = machine.stat()
    assert stat["remote_bytes"] >= 64 * MIB and stat["remote_reads"] * PAGE >= 64 * MIB
    guest.quit()


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_four_kvm_guests_share(lab, image):
    files = Disk(lab, mib=32)
    machine = EmulatedHost(lab, image, guests=4, mib=2048, drives=[files.drive()])
    machine.wait_boot()
    machine.start_host("--local", "1G")
    guests = [boot_and_load(machine, "--share", "fleet") for _ in range(4)]

    def saved_share():
        stat = machine.stat()
        return stat["shared_saved_bytes"] / (stat["shared_saved_bytes"] + stat["local_bytes"])

    wait_until(lambda: saved_share() >= 0.40, "40% to be saved", SLOW)
    assert [guest.checksum("vda", SLOW) for guest in guests] == [files.checksum] * 4
    print(f"saved {saved_share():.1%}")

    # Shared frames go to the blade and come back, while one guest breaks its sharing.
    machine.shell("memblade set --host /tmp/host.sock --local 96M")
    guests[0].shell("dd if=/dev/zero of=/data/vda bs=1M count=32 conv=notrunc", timeout=SLOW)
    assert [guest.checksum("vda", SLOW) for guest in guests[1:]] == [files.checksum] * 3
    assert machine.stat()["remote_reads"] > 0


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_verbs_over_soft_roce(lab):
    disk = Disk(lab, mib=32)
    driver = "/etc/libibverbs.d/rxe.driver"
    machine = EmulatedHost(
        lab, drives=[disk.drive()], flavour="generic", programs=["rdma", "dd"],
        modules=["dummy", "crc32_generic", "rdma_rxe", "rdma_ucm"], files={driver: driver},
        libraries=[*Path("/usr/lib/x86_64-linux-gnu/libibverbs").glob("librxe-*.so"),
                   "/usr/lib/x86_64-linux-gnu/libfabric.so.1"])
    machine.wait_boot()
    machine.shell("ip address add 192.0.2.1/24 dev dummy0 && ip link set dummy0 up && "
                  "rdma link add rxe0 type rxe netdev dummy0 && memblade keygen /tmp/key")
    uri, key = "ofi://192.0.2.1:7400?provider=verbs", "--key-file=/tmp/key"
    machine.background(["memblade", "blade", "--listen", uri, "--capacity=512M", key], "blade")
    blade_stat = f"memblade stat --blade '{uri}' {key} --json"
    machine.wait_shell(blade_stat)
    machine.start_host("--local", "8M", "--blade", uri, key)

    # dd holds the whole disk in one buffer before it writes any of it.
    copy = " ".join([*machine.run_prefix(), "dd if=/dev/vda bs=32M iflag=fullblock status=none"])
    assert machine.shell(f"{copy} | md5sum", timeout=SLOW).split()[-2] == disk.checksum
    remote_reads = machine.stat()["remote_reads"]
    assert remote_reads * PAGE >= 16 * MIB
    assert json.loads(machine.shell(blade_stat))["gets"] < remote_reads, "no one-sided reads"
    counters = machine.shell("rdma statistic show link rxe0/1").split()
    print(*counters)
    assert int(counters[counters.index("rcvd_pkts") + 1]) >= 32 * MIB // PAGE
