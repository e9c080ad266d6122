"""Kernels for guests: Debian's, unpacked into a cache and never installed.

Other distributions lend the kernel that they are running.
"""

import fcntl
import lzma
import os
import platform
import re
import struct
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Iterable

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "memblade" / "vm-1"
SUFFIXES = {
    "cloud": "cloud-amd64",
    "generic": "amd64",  # three times the size; it has rdma_rxe
}


class Kernel:
    def __init__(self, flavour: str = "cloud"):
        release = platform.freedesktop_os_release()
        if release["ID"] != "debian":
            self.root, self.version = Path("/"), platform.release()
            self.vmlinux = _installed_image(self.version)
            return
        self.root = CACHE / flavour
        CACHE.mkdir(parents=True, exist_ok=True)
        with open(CACHE / f"{flavour}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not self.root.exists():
                # Debian 12's default kernel is too old to be a host.
                series = "6.12-" if release.get("VERSION_ID") == "12" else ""
                _fetch(f"linux-image-{series}{SUFFIXES[flavour]}", self.root)
        self.vmlinux = self.root / "vmlinux"
        self.version = next((self.root / "lib/modules").iterdir()).name

    def modules(self, names: Iterable[str]) -> dict[str, bytes]:
        """The files of these modules and of all they need, by name, in the order of loading."""
        plan = _output("/sbin/modprobe", "--config=/dev/null", "--show-depends", "--all",
                       "--dirname", self.root, "--set-version", self.version, *names)
        found = re.findall(r"^insmod (.*/(.*\.ko)(?:\.\w+)?)", plan, re.MULTILINE)
        return {name: _unpack(Path(path).read_bytes()) for path, name in found}


def _installed_image(version: str) -> Path:
    places = [Path(f"/lib/modules/{version}/vmlinuz"), Path(f"/boot/vmlinuz-{version}")]
    for place in places:
        if os.access(place, os.R_OK):
            return place
    raise RuntimeError(f"guests need a kernel, and neither {places[0]} nor {places[1]} can be "
                       "read: run as root, and install the package of the running kernel")


def _output(*argv: Any, cwd: Path | None = None) -> str:
    result = subprocess.run(argv, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True,
                            text=True, timeout=600, env={**os.environ, "LC_ALL": "C"})
    if result.returncode != 0:
        raise RuntimeError(f"{argv[0]} failed: {result.stderr.strip()}")
    return result.stdout


def _fetch(metapackage: str, destination: Path) -> None:
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        tree = Path(scratch) / "tree"
        _output("dpkg", "-x", _download(metapackage, Path(scratch)), tree)
        if not (tree / "lib").exists():
            (tree / "lib").symlink_to("usr/lib")
        image = next(tree.glob("boot/vmlinuz-*"))
        _output("/sbin/depmod", "--basedir", tree, image.name.removeprefix("vmlinuz-"))
        (tree / "vmlinux").write_bytes(_decompress(image.read_bytes()))
        tree.rename(destination)


def _download(metapackage: str, folder: Path) -> Path:
    problem = ""
    for pause in 0, 0, 10, 30:
        time.sleep(pause)
        try:
            if problem and os.geteuid() == 0:
                _output("apt-get", "update")
            packages = re.findall(r"Depends: (linux-image-\S+)",
                                  _output("apt-cache", "depends", metapackage))
            _output("apt-get", "-o", "Acquire::Retries=3", "download", *packages[:1], cwd=folder)
            return next(folder.glob("*.deb"))
        except RuntimeError as error:
            problem = str(error)
    raise RuntimeError(f"cannot download {metapackage}: {problem}\nEnable Debian's main and "
                       "security archives, run `sudo apt-get update`, and try again.")


def _decompress(bzimage: bytes) -> bytes:
    """The ELF kernel inside. Booting it directly spares an emulated CPU the unpacking."""
    setup_sectors = bzimage[0x1F1]
    offset, length = struct.unpack_from("<II", bzimage, 0x248)
    return _unpack(bzimage[(setup_sectors + 1) * 512 + offset:][:length - 4])  # less its size


def _unpack(data: bytes) -> bytes:
    if data.startswith(b"\xfd7zXZ"):
        return lzma.decompress(data)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        return subprocess.run(["zstd", "-dc"], input=data, capture_output=True, check=True).stdout
    return data
