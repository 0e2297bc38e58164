"""The installation: the files that jdtfl ships, its cache, and the packages that it needs."""

import functools
import os
from pathlib import Path

from jdtfl.environment import describe_failure, failure_of
from jdtfl.system.messages import InputError


def shipped_folder(name: str) -> Path:
    """Return a folder of the repository that the wheel carries too, such as "sweeps"."""
    package = Path(__file__).parents[1]
    in_wheel = package / "shipped" / name
    return in_wheel if in_wheel.exists() else package.parent / name


def cache_folder() -> Path:
    """Return the folder for downloads and compiled programs, which $JDTFL_CACHE may name."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jdtfl"
    return Path(os.environ.get("JDTFL_CACHE") or default).expanduser()


@functools.cache
def require_packages(feature: str) -> None:
    """Raise an InputError if the packages behind a feature, such as "training", do not work.

    A clash between installed packages would otherwise surface later, as a puzzling error.
    """
    if failure := failure_of(feature):
        raise InputError(describe_failure(feature, failure))
