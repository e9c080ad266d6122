"""A VM whose main RAM cannot be managed is refused by name, with the fix. Any other runs."""

import random
import re
from pathlib import Path

import pytest

from harness import MEMBLADE, MIB

QEMU = ["qemu-system-x86_64", "-nodefaults", "-display", "none", "-accel", "tcg", "-S", "-m", "64"]
FIX = re.compile(r"\b(remove|drop|use|set|leave out|without)\b", re.IGNORECASE)


def backend(description):
    return ["-object", f"{description},id=ram,size=64M", "-machine", "memory-backend=ram"]


def check_refused(lab, arguments, cause, prefix=()):
    result = lab.execute([*prefix, MEMBLADE, "run", "--local", "16M", "--", *QEMU, *arguments],
                         status=125, cwd=lab.dir)
    assert cause.lower() in result.stderr.lower()
    assert FIX.search(result.stderr)
    assert "memblade-export(1)" in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize("arguments, cause", [
    (backend("memory-backend-ram,share=on"), "share=on"),
    (backend("memory-backend-file,mem-path=ram,share=on"), "share=on"),
    (backend("memory-backend-memfd"), "share"),
    (backend("memory-backend-memfd,share=off,hugetlb=on"), "hugetlb"),
    (["-object", '{"qom-type":"memory-backend-ram","id":"ram","size":67108864,"share":true}',
      "-machine", "memory-backend=ram"], "share=on"),
    (["-overcommit", "mem-lock=on"], "mem-lock"),
    (["-device", "vfio-pci,sysfsdev=no-such-device"], "VFIO"),
    (["-device", '{"driver":"vfio-pci","sysfsdev":"no-such-device"}'], "VFIO"),
    (["-netdev", "vhost-vdpa,id=n,vhostdev=no-such-device"], "vDPA"),
    (["-mem-path", "."], "in a file"),
    (["-object", "memory-backend-ram,id=other,size=16M", *backend("memory-backend-memfd")],
     "share"),
], ids=["shared-ram", "shared-file", "memfd", "huge-memfd", "shared-json", "mem-lock", "vfio",
        "vfio-json", "vdpa", "file", "shared-beside-private"])
def test_unmanageable_ram_is_refused(lab, arguments, cause):
    check_refused(lab, arguments, cause)


def test_ram_on_hugetlbfs_is_refused(lab):
    if "hugetlbfs" not in Path("/proc/filesystems").read_text():
        pytest.skip("this kernel has no hugetlbfs")
    (lab.dir / "pages").mkdir()
    mounted = ["unshare", "--mount", "sh", "-c", 'mount -t hugetlbfs none pages && exec "$@"', "-"]
    check_refused(lab, ["-mem-path", "pages"], "hugetlbfs", prefix=mounted)


def test_options_from_a_file_are_judged_alike(lab):
    (lab.dir / "vm.cfg").write_text(
        '[object "ram"]\nqom-type = "memory-backend-memfd"\nsize = "64M"\n'
        '[machine]\nmemory-backend = "ram"\n')
    check_refused(lab, ["-readconfig", "vm.cfg"], "share=on")


def start_with_twins(lab, host, arguments):
    """A stopped VM whose RAM holds the same 4 MiB twice."""
    (lab.dir / "twins").write_bytes(random.Random(1).randbytes(4 * MIB) * 2)
    loader = f"loader,file={lab.dir}/twins,addr={16 * MIB},force-raw=on"
    return host.guest([*QEMU, "-device", loader, *arguments], name="vm")


@pytest.mark.parametrize("arguments", [["-machine", "mem-merge=off"],
                                       backend("memory-backend-ram,merge=off")],
                         ids=["machine", "backend"])
def test_a_vm_that_forbids_merging_shares_nothing(lab, arguments):
    host = lab.host(local="128M", scan_cpu=100)
    start_with_twins(lab, host, arguments)
    stat = host.wait_stat(lambda stat: stat["scanned_pages"] >= 3 * 2048
                          or stat["shared_saved_bytes"])
    assert stat["shared_saved_bytes"] == 0


def test_a_vm_in_libvirts_sandbox_shares(lab):
    host = lab.host(local="128M", scan_cpu=100)
    sandbox = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"
    vm = start_with_twins(lab, host, ["-sandbox", sandbox])
    host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 3.5 * MIB or not vm.running)
    assert vm.running and vm.stderr == ""


def test_a_vm_bound_to_a_node_shares(lab):
    if not Path("/sys/devices/system/node/node0").exists():
        pytest.skip("this kernel has no NUMA")
    host = lab.host(local="128M", scan_cpu=100)
    vm = start_with_twins(lab, host, backend("memory-backend-ram,host-nodes=0,policy=bind"))
    host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 3.5 * MIB)
    assert " bind:0" in Path(f"/proc/{vm.pid}/numa_maps").read_text()


def test_a_shared_device_larger_than_main_ram_is_only_reported(lab):
    host = lab.host(local="128M", scan_cpu=100)
    start_with_twins(lab, host, ["-object", "memory-backend-memfd,id=device,size=256M",
                                 "-device", "ivshmem-plain,memdev=device"])
    host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 3.5 * MIB)
    stat = host.guest_stat("vm")
    assert stat["unmanaged_bytes"] == 256 * MIB and "share=on" in stat["unmanaged_reason"]
