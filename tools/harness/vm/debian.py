"""A whole Debian 12 machine under emulation, with systemd, udev, AppArmor and libvirt.

Packages can be installed and services started in it without changing the real machine.
"""

import fcntl
from pathlib import Path
from typing import Mapping

from ..lab import Lab
from ..util import require_tools
from .image import Content, Image
from .kernels import CACHE
from .qemu import Vm

PACKAGES = ("apparmor dbus iproute2 libfabric1 libhiredis0.14 libjansson4 libmicrohttpd12 "
            "libncursesw6 libsqlite3-0 liburing2 libvirt-clients libvirt-daemon-system procps "
            "qemu-system-x86 systemd udev")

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
    """`files` are added to its root file system. Its disk forgets all changes."""

    def __init__(self, lab: Lab, files: Mapping[str, Content]):
        files = {"/shell": SHELL, "/etc/systemd/system/shell.service": SHELL_UNIT, **files}
        overlay = {f"/overlay{path}": content for path, content in files.items()}
        super().__init__(lab, Image(lab, files={"/init": INIT, **overlay}), mib=2048,
                         drives=[f"file={_root_disk(lab)},format=raw,if=virtio,snapshot=on"])


def _root_disk(lab: Lab) -> Path:
    disk = CACHE / "debian-12.ext4"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "debian.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not disk.exists():
            require_tools("mmdebstrap", "/sbin/mke2fs")
            tree, draft = lab.path("debian"), disk.with_suffix(".new")
            lab.execute(["unshare", "--mount", "mmdebstrap", "--variant=apt",
                         f"--include={PACKAGES}", "bookworm", tree], timeout=1200)
            lab.execute(["/sbin/mke2fs", "-qF", "-t", "ext4", "-d", tree, draft, "2G"], timeout=300)
            draft.rename(disk)
    return disk
