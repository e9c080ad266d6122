"""A 256 MiB guest with 64 MiB local keeps its data through all that QEMU does to its RAM."""

import json

import pytest

from harness import MEMBLADE, MIB, wait_until
from harness.vm import Disk, Vm
from harness.vm.guest import DEADLINE
from harness.vm.ram import resident_bytes

pytestmark = pytest.mark.timeout(600)

LOCAL = 64 * MIB
LIBVIRT_SANDBOX = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"


@pytest.fixture
def host(lab):
    return lab.host(local=LOCAL)


def check_paged(vm, name, disk):
    """The data is right, though the kernel says that most of it is not here."""
    assert vm.checksum(name) == disk.checksum
    wait_until(lambda: resident_bytes(vm) <= LOCAL * 1.05, "the guest to fit its budget")


def test_direct_disk_reads_with_each_aio_engine(lab, image):
    engines = {"vda": "threads", "vdb": "native", "vdc": "io_uring"}
    disks = {name: Disk(lab, mib=128, seed=seed) for seed, name in enumerate(engines)}
    stats = lab.path("stats.json")
    vm = Vm(lab, image, drives=[disks[name].drive(f"cache=none,aio={engine}")
                                for name, engine in engines.items()],
            prefix=[MEMBLADE, "run", "--local", "64M", "--stats", stats, "--"],
            arguments=["-name", "reader"])
    vm.wait_boot()
    for name, disk in disks.items():
        vm.load(name)
        check_paged(vm, name, disk)
        vm.shell(f"rm /data/{name}")
    vm.quit()

    figures = json.loads(stats.read_text())
    assert [guest["name"] for guest in figures["guests"]] == ["reader"]
    assert figures["remote_reads"] * 4096 >= 3 * 64 * MIB


def test_balloon_free_page_reporting_and_reboot_in_a_sandbox(lab, image, disk, host):
    vm = Vm(lab, image, drives=[disk.drive("cache=none")], prefix=host.run_prefix(),
            arguments=["-device", "virtio-balloon,free-page-reporting=on",
                       "-sandbox", LIBVIRT_SANDBOX])
    vm.wait_boot()
    vm.load("vda")

    vm.begin("md5sum /data/vda")
    for size in 224 * MIB, 256 * MIB, 232 * MIB, 256 * MIB:
        vm.qmp("balloon", value=size)
        wait_until(lambda: vm.qmp("query-balloon")["actual"] == size, "the balloon", DEADLINE)
    assert vm.result().split()[0] == disk.checksum

    # Pages that the guest reports as free must give up their slots.
    def held(stat):
        return stat["local_bytes"] + stat["remote_bytes"]

    before = held(host.stat())
    vm.shell("rm /data/vda; echo 1 >/proc/sys/vm/compact_memory")
    host.wait_stat(lambda stat: held(stat) < before - 64 * MIB)
    vm.load("vda")
    check_paged(vm, "vda", disk)

    vm.reboot()
    vm.load("vda")
    check_paged(vm, "vda", disk)
    vm.quit()
    host.wait_stat(lambda stat: held(stat) == 0)


def test_live_migration_then_savevm_and_loadvm(lab, image, disk, host):
    snapshots = lab.path("snapshots.qcow2")
    lab.execute(["qemu-img", "create", "-f", "qcow2", snapshots, "1M"])
    stream = f"unix:{lab.path('migration.sock')}"

    def start(prefix, *arguments):
        # Older QEMU's TCG can miss writes during a migration if RAM is a multiple of 256 KiB.
        return Vm(lab, image, drives=[disk.drive("cache=none")], prefix=prefix,
                  arguments=["-m", f"{256 * 1024 + 8}K", *arguments,
                             "-drive", f"file={snapshots},if=none,cache=unsafe"])

    source = start(host.run_prefix())
    source.wait_boot()
    source.load("vda")
    target = start(lab.host(local=LOCAL).run_prefix(), "-incoming", stream)
    target.qmp("query-status")

    # The guest keeps wiping and rewriting a part of its data while it moves.
    rewrite = "dd of=/data/vda bs=1M count=8 conv=notrunc"
    source.shell(f"(until [ -e /tmp/stop ]; do {rewrite} </dev/zero; {rewrite} </dev/vda; done;"
                 "touch /tmp/stopped) >/dev/null 2>&1 &")
    source.qmp("migrate-set-parameters", max_bandwidth=1 << 40, downtime_limit=5000)
    source.qmp("migrate", uri=stream)
    wait_until(lambda: source.qmp("query-migrate")["status"] in ("completed", "failed"),
               "the migration", DEADLINE)
    assert source.qmp("query-migrate")["status"] == "completed"
    source.quit()
    wait_until(lambda: target.qmp("query-status")["running"], "the target to run")
    target.shell("touch /tmp/stop; until [ -e /tmp/stopped ]; do sleep 0.1; done")
    check_paged(target, "vda", disk)

    assert target.hmp("savevm before") == ""
    target.shell("dd if=/dev/zero of=/data/vda bs=1M seek=40 count=48 conv=notrunc")
    assert target.hmp("loadvm before") == ""
    check_paged(target, "vda", disk)


def test_memory_backend_and_hot_plugged_dimm_when_daemonized(lab, image, disk, host):
    vm = Vm(lab, image, mib=128, drives=[disk.drive()], prefix=host.run_prefix(name="daemon"),
            arguments=["-daemonize", "-m", "slots=1,maxmem=1G", "-machine", "memory-backend=boot",
                       "-object", "memory-backend-ram,id=boot,size=128M"])
    vm.process.finish()
    vm.wait_boot()
    before = host.guest_stat("daemon")
    assert before["pid"] == vm.pid and before["managed_bytes"] >= 128 * MIB

    vm.shell("echo online_movable >/sys/devices/system/memory/auto_online_blocks")
    vm.qmp("object-add", qom_type="memory-backend-ram", id="more", size=256 * MIB)
    vm.qmp("device_add", driver="pc-dimm", memdev="more")
    wait_until(lambda: int(vm.shell("grep MemTotal /proc/meminfo").split()[1]) > 300 * 1024,
               "the guest to take up the DIMM")

    # The disk is too large for the boot memory, so it must lie in the DIMM.
    vm.shell("mount -o remount,size=256M /data")
    vm.load("vda")
    check_paged(vm, "vda", disk)
    assert host.guest_stat("daemon")["managed_bytes"] >= 384 * MIB
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 96 * MIB)
    vm.quit()


def test_a_private_host_ends_with_a_daemonized_guest(lab, image):
    vm = Vm(lab, image, prefix=[MEMBLADE, "run", "--local", "32M", "--"], arguments=["-daemonize"])
    vm.process.finish()
    vm.wait_boot()
    wait_until(lambda: resident_bytes(vm) <= 34 * MIB, "the guest to fit its budget")
    assert vm.shell("echo alive") == "alive"
    vm.quit()
    wait_until(lambda: not lab.pids(), "the private host and blade to end")
