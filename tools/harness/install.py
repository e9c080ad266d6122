"""memblade as `make install` lays it out."""

import json
from pathlib import Path

from .lab import Lab
from .paths import PLAIN_BUILD


def stage(lab: Lab) -> Path:
    """Installs the build under a DESTDIR that any user can read. Returns the prefix in there."""
    root = lab.path("root")
    lab.execute(["meson", "install", "--no-rebuild", "-C", PLAIN_BUILD, "--destdir", root])
    options = json.loads((PLAIN_BUILD / "meson-info/intro-buildoptions.json").read_text())
    prefix = next(option["value"] for option in options if option["name"] == "prefix")
    return root / str(prefix).lstrip("/")
