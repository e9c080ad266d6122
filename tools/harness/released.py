"""The first release, built from this repository's history and kept in the cache."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from .paths import ROOT

COMMIT = "60a88fd339d1c6b9a21128a669f827ebf2b2eb22"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "memblade"
PROGRAMS = ("memblade", "memblade-tool", "libmemblade-agent.so")
AVX2_HASH = "src/base/page_hash_avx2.c"


class NoHistory(Exception):
    pass


def released_build() -> Path:
    """A folder with its programs."""
    folder = CACHE / f"release-{COMMIT[:7]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                _build(Path(scratch)).rename(folder)
    return folder


def _run(*argv: Any) -> None:
    result = subprocess.run(argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                            stderr=subprocess.STDOUT, text=True, timeout=900)
    if result.returncode != 0:
        raise RuntimeError(f"{argv[0]} failed on commit {COMMIT[:7]}:\n{result.stdout[-4000:]}")


def _unpack(tree: Path) -> None:
    git = ["git", "-c", f"safe.directory={ROOT}", "-C", str(ROOT)]
    if subprocess.run([*git, "cat-file", "-e", COMMIT], capture_output=True).returncode != 0:
        raise NoHistory(f"this checkout lacks the released commit {COMMIT[:7]}: run "
                        "`git fetch --unshallow`, or use a full clone")
    _run(*git, "archive", f"--output={tree}/source.tar", COMMIT)
    _run("tar", "-xf", tree / "source.tar", "-C", tree)


def _build(tree: Path) -> Path:
    _unpack(tree)
    # The release's own gives wrong values with these; today's is held to the same right ones.
    if subprocess.run(["pkg-config", "--atleast-version=0.8.2", "libxxhash"]).returncode == 0:
        shutil.copy(ROOT / AVX2_HASH, tree / AVX2_HASH)
    _run("meson", "setup", tree / "build", tree, "-Dtests=false", "-Doptimization=1",
         "-Ddebug=false")
    _run("ninja", "-C", tree / "build", *PROGRAMS)
    kept = tree / "kept"
    kept.mkdir()
    for name in PROGRAMS:
        shutil.copy(tree / "build" / name, kept)
    return kept
