"""A kernel and an initramfs to boot it with."""

import re
import shutil
import stat
import subprocess
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Iterable, Mapping

from ..lab import Lab
from .kernels import Kernel

Content = Path | str | bytes  # a file to copy, or the bytes themselves


class Image:
    """`programs` go to /bin, `libraries` (those opened at run time) keep their paths, and both
    bring what they link. `files` maps paths in the guest to their content. `modules` are loaded
    at boot. All of it takes up the guest's memory.
    """

    def __init__(self, lab: Lab, programs: Iterable[Any] = (), libraries: Iterable[Any] = (),
                 files: Mapping[str, Content] | None = None, modules: Iterable[str] = (),
                 flavour: str = "cloud"):
        kernel = Kernel(flavour)
        loaded = kernel.modules(["virtio_pci", "virtio_blk", "virtio_balloon", *modules])
        binaries = {f"/bin/{Path(name).name}": _find(name) for name in ("busybox", *programs)}
        binaries.update({str(path): Path(path) for path in libraries})
        contents: dict[str, Content] = {
            "/init": Path(__file__).with_name("init.sh"),
            "/modules/order": "".join(f"{name}\n" for name in loaded).encode(),
            **{f"/modules/{name}": data for name, data in loaded.items()},
            **{path: path for binary in binaries.values() for path in _linked(binary)},
            **binaries,
            **(files or {}),
        }
        # A copy, since QEMU may run as a user who cannot read the cache.
        self.kernel = Path(shutil.copy(kernel.vmlinux, lab.path("vmlinux")))
        self.initrd = lab.path("initrd")
        with open(self.initrd, "wb") as archive:
            _write_cpio(archive, contents)


def _find(program: Any) -> Path:
    path = shutil.which(program)
    assert path, f"{program} not found"
    return Path(path)


def _linked(binary: Path) -> list[str]:
    listing = subprocess.run(["ldd", binary], capture_output=True, text=True).stdout
    return re.findall(r"(/\S+) \(0x", listing)


def _write_cpio(archive: BinaryIO, contents: Mapping[str, Content]) -> None:
    """The kernel's "newc" format, written directly so that no copy of the tree is needed."""
    def add(name: str, mode: int, data: bytes = b"") -> None:
        path = name.lstrip("/").encode() + b"\0"
        fields = (0, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(path), 0)
        for part in b"070701" + b"%08x" * 13 % fields + path, data:
            archive.write(part + bytes(-len(part) % 4))

    folders = {str(parent) for name in contents for parent in PurePosixPath(name).parents}
    for folder in sorted(folders - {"/"} | {"/dev", "/proc", "/sys"}):
        add(folder, stat.S_IFDIR | 0o755)
    for name, content in contents.items():
        add(name, stat.S_IFREG | 0o755,
            content if isinstance(content, bytes) else Path(content).read_bytes())
    add("TRAILER!!!", 0)
