"""Debian systems in which packages can be installed without changing the real machine."""

import contextlib
import fcntl
import platform
import shutil
from pathlib import Path
from typing import Iterator, Mapping

from ..lab import Lab
from ..paths import ROOT
from ..util import require_tools
from .image import Content, Image
from .kernels import CACHE
from .qemu import Vm

PACKAGES = ("apparmor dbus iproute2 libfabric1 libjansson4 libncursesw6 libsqlite3-0 liburing2 "
            "libvirt-clients libvirt-daemon-system make procps qemu-system-x86 systemd udev")
RENAMED = {"bookworm": "libhiredis0.14 libmicrohttpd12",
           "trixie": "libhiredis1.1.0 libmicrohttpd12t64"}

# Not chroot, which would forbid user namespaces. The folders are the tree, its layer and /tmp.
ENTER = """
    root=$1
    if [ -n "$2" ]; then
        mount -t tmpfs tmpfs "$2"
        mkdir "$2/upper" "$2/work" "$2/root"
        mount -t overlay -o "lowerdir=$1,upperdir=$2/upper,workdir=$2/work" overlay "$2/root"
        root=$2/root
    fi
    mount --bind "$root" "$root"
    mount --bind "$1/root" "$root/root"
    mount --bind "$3" "$root/tmp"
    for folder in dev proc sys; do mount --rbind /$folder "$root/$folder"; done
    mount -t tmpfs tmpfs "$root/dev/shm"
    cp --remove-destination /etc/resolv.conf /etc/hosts "$root/etc"
    cd "$root"
    pivot_root . mnt
    exec /usr/bin/env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin "TEST_LAB=$TEST_LAB" \
        /bin/sh -ec "umount --lazy /mnt; cd /tmp/clone; $4"
"""

INIT = b"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs devtmpfs /dev
while read -r module; do insmod "/modules/$module"; done </modules/order
mkdir -p /root
until mount -t ext4 /dev/vda /root; do sleep 1; done
cp -a /overlay/. /root
exec switch_root /root /lib/systemd/systemd --unit=shell.service
"""

# The same shell on the second serial port as in init.sh.
SHELL = b"""#!/bin/sh
exec 3<>/dev/ttyS1
stty raw -echo <&3
echo "guest ready" >/dev/console
while read -r command <&3; do
    sh -c "$(echo "$command" | base64 -d)" </dev/null >&3 2>&1 3>&-
    printf '\\036%d\\n' $? >&3
done
"""

SHELL_UNIT = b"""[Unit]
Wants=dbus.service virtlogd.socket libvirtd.socket
After=dbus.service
[Service]
ExecStart=/shell
"""


class Debian(Vm):
    """An emulated machine of our own release, with systemd, udev, AppArmor and libvirt.

    `files` are added to its root file system. Its disk forgets all changes.
    """

    def __init__(self, lab: Lab, files: Mapping[str, Content]):
        files = {"/shell": SHELL, "/etc/systemd/system/shell.service": SHELL_UNIT, **files}
        overlay = {f"/overlay{path}": content for path, content in files.items()}
        super().__init__(lab, Image(lab, files={"/init": INIT, **overlay}), mib=2048,
                         drives=[f"file={_root_disk(lab)},format=raw,if=virtio,snapshot=on"])


def run_in_debian_13(lab: Lab, script: str, timeout: float = 1800) -> str:
    """Runs `script` in a fresh clone, on this kernel. Only /root outlasts it, for its caches."""
    tree, layer, tmp = CACHE / "trixie", lab.path("layer"), lab.path("tmp")
    for folder in layer, tmp:
        folder.mkdir()
    tmp.chmod(0o1777)
    lab.execute(["git", "clone", "--quiet", f"file://{ROOT}", tmp / "clone"])

    def run(script: str, layer: Path | str) -> str:
        return lab.execute(["unshare", "--mount", "sh", "-ec", ENTER, "sh", tree, layer, tmp,
                            script], timeout=timeout, label="trixie").stdout

    with _lock("trixie"):
        if not tree.exists():
            # Like most real machines, it has the busybox that conflicts with busybox-static.
            _bootstrap(lab, "trixie", "busybox make mount", tree.with_suffix(".new")).rename(tree)
        run("scripts/install-packages build demo test deb; apt-get clean", layer="")
    return run(script, layer)


@contextlib.contextmanager
def _lock(name: str) -> Iterator[None]:
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _bootstrap(lab: Lab, release: str, packages: str, tree: Path) -> Path:
    require_tools("mmdebstrap")
    shutil.rmtree(tree, ignore_errors=True)
    lab.execute(["unshare", "--mount", "mmdebstrap", "--variant=apt", "--dpkgopt=force-unsafe-io",
                 f"--include={packages}", release, tree], timeout=1200)
    return tree


def _root_disk(lab: Lab) -> Path:
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    assert release in RENAMED, "this test runs a package that is built here, on Debian 12 or 13"
    disk = CACHE / f"{release}.ext4"
    with _lock(disk.name):
        if not disk.exists():
            require_tools("/sbin/mke2fs")
            tree = _bootstrap(lab, release, f"{PACKAGES} {RENAMED[release]}", lab.path("debian"))
            draft = lab.path("disk")
            lab.execute(["/sbin/mke2fs", "-qF", "-t", "ext4", "-d", tree, draft, "2G"], timeout=300)
            Path(shutil.move(draft, f"{disk}.new")).rename(disk)
    return disk
