"""Where jdtfl's own files lie."""

import os
from pathlib import Path


def shipped(name: str) -> Path:
    """A folder of the repository that the wheel carries too, such as "sweeps"."""
    package = Path(__file__).parents[1]
    in_wheel = package / "shipped" / name
    return in_wheel if in_wheel.exists() else package.parent / name


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jdtfl"
    return Path(os.environ.get("JDTFL_CACHE") or default).expanduser()
