"""Disks of known content."""

import hashlib
import random

from ..lab import Lab
from ..util import MIB


class Disk:
    """Seeded random bytes: no two pages are alike, and none can be compressed."""

    def __init__(self, lab: Lab, mib: int, seed: int = 1):
        self.path = lab.path("disk")
        generator = random.Random(seed)
        digest = hashlib.md5()
        with open(self.path, "wb") as file:
            for _ in range(mib):
                block = generator.randbytes(MIB)
                digest.update(block)
                file.write(block)
        self.checksum = digest.hexdigest()

    def drive(self, settings: str = "") -> str:
        """QEMU's -drive. The guest sees its drives as vda, vdb and so on."""
        return read_only_drive(str(self.path), settings)


def read_only_drive(path: str, settings: str = "") -> str:
    return f"file={path},format=raw,if=virtio,readonly=on,{settings}".rstrip(",")
