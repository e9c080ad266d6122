"""Where the sources and the programs under test are."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("MEMBLADE_BUILD", "build")
# Set when BUILD holds sanitized programs, for what cannot use them.
PLAIN_BUILD = ROOT / os.environ.get("MEMBLADE_PLAIN_BUILD", BUILD)
MEMBLADE = BUILD / "memblade"
AGENT = BUILD / "libmemblade-agent.so"


def program(name: str) -> Path:
    """A program built from tests/programs."""
    return BUILD / "tests" / "programs" / name
