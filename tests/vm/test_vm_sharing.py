"""Four like guests share nearly all that an offline count of their duplicates allows."""

import os
from pathlib import Path

import pytest

from harness import MIB, PAGE, wait_until
from harness.vm import Disk, Vm
from harness.vm.guest import DEADLINE
from harness.vm.ram import dump, page_digests, physical_pages

USUAL_MAP_LIMIT = 65530


def pages_in_use(vms, digests):
    """How many of the machine's pages hold the guests' non-zero pages, by the kernel's account."""
    used = set()
    for vm, pages in zip(vms, digests):
        dump(vm, os.devnull)  # a page that is not mapped has no number, so read them all
        physical = physical_pages(vm)
        used.update(physical[number] or (vm, number) for number in pages)
    return len(used)


@pytest.mark.timeout(600)
def test_four_guests_share_what_they_have_in_common(lab, image, monkeypatch):
    if int(Path("/proc/sys/vm/max_map_count").read_text()) > USUAL_MAP_LIMIT:
        monkeypatch.setenv("MEMBLADE_FAULTS", f"map-limit:{USUAL_MAP_LIMIT}")
    host = lab.host(local="2G", scan_cpu=100)
    files = Disk(lab, mib=32)
    vms = [Vm(lab, image, drives=[files.drive()], prefix=host.run_prefix(share="fleet"))
           for _ in range(4)]
    for vm in vms:
        vm.wait_boot()
        vm.load("vda")
        vm.qmp("stop")

    digests = [page_digests(vm) for vm in vms]
    non_zero = sum(map(len, digests))
    duplicates = non_zero - len({digest for pages in digests for digest in pages.values()})
    goal = max(0.40 * non_zero, 0.95 * duplicates)
    print(f"non-zero: {non_zero * PAGE / MIB:.1f} MiB, duplicates: {duplicates * PAGE / MIB:.1f}")

    def enough_saved():
        saved = non_zero - pages_in_use(vms, digests)
        print(f"saved {saved / non_zero:.1%} of non-zero, {saved / duplicates:.1%} of duplicates")
        return saved >= goal

    host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= goal * PAGE, DEADLINE)
    wait_until(enough_saved, "the kernel to confirm the saving")
    assert [page_digests(vm) for vm in vms] == digests

    # One guest overwrites the shared pages, and only that guest sees it.
    for vm in vms:
        vm.qmp("cont")
    vms[0].shell("dd if=/dev/zero of=/data/vda bs=1M count=32 conv=notrunc")
    assert vms[0].shell("cmp -n 33554432 /data/vda /dev/zero") == ""
    assert [vm.checksum("vda") for vm in vms[1:]] == [files.checksum] * 3
    assert host.stat()["cow_breaks"] > 0
