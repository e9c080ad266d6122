"""Guest RAM that cannot be managed is refused by name, with the fix."""

import re
from pathlib import Path

import pytest

from harness import MEMBLADE

QEMU = ["qemu-system-x86_64", "-nodefaults", "-display", "none", "-accel", "tcg", "-S", "-m", "64"]
FIX = re.compile(r"\b(remove|drop|use|set|leave out|without)\b", re.IGNORECASE)


def backend(description):
    return ["-object", f"{description},id=ram,size=64M", "-machine", "memory-backend=ram"]


def check_refused(lab, arguments, cause, prefix=()):
    result = lab.execute([*prefix, MEMBLADE, "run", "--local", "16M", "--", *QEMU, *arguments],
                         status=125, cwd=lab.dir)
    assert cause.lower() in result.stderr.lower()
    assert FIX.search(result.stderr)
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
], ids=["shared-ram", "shared-file", "memfd", "huge-memfd", "shared-json", "mem-lock", "vfio",
        "vfio-json"])
def test_unmanageable_ram_is_refused(lab, arguments, cause):
    check_refused(lab, arguments, cause)


def test_ram_on_hugetlbfs_is_refused(lab):
    if "hugetlbfs" not in Path("/proc/filesystems").read_text():
        pytest.skip("this kernel has no hugetlbfs")
    (lab.dir / "pages").mkdir()
    mounted = ["unshare", "--mount", "sh", "-c", 'mount -t hugetlbfs none pages && exec "$@"', "-"]
    check_refused(lab, ["-mem-path", "pages"], "hugetlbfs", prefix=mounted)
