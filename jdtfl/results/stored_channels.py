"""A copy of a user's channels in a result folder, from which any trial can be rebuilt."""

from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.data.channels.channels import Channels
from jdtfl.engine.files import atomic_write
from jdtfl.settings import InputError, located

_SIZES = "sizes"
_MAX_MEGABYTES = 2**13  # That is more than all columns of the largest channels.


def _path_of(work: Path, source: dict[str, Any]) -> Path:
    return work / f"channels-{source['values_sha256'][:24]}.npz"


def store_channels(work: Path, channels: Channels) -> None:
    """Write the channels into a result folder's `work` folder."""
    arrays: dict[str, Any] = dict(channels.links)
    if channels.sizes is not None:
        arrays[_SIZES] = channels.sizes
    work.mkdir(exist_ok=True)
    with atomic_write(_path_of(work, channels.source)) as partial:
        np.savez(partial, **arrays)


def restore_channels(work: Path, source: dict[str, Any]) -> Channels:
    """Read back the channels that a manifest describes as `source`."""
    from jdtfl.data.tables.arrays import npz_variables  # It imports pyarrow, which is slow.

    path = _path_of(work, source)
    if not path.exists():
        raise InputError(f"{path} is missing: the same command writes it anew")
    with located(path), path.open("rb") as file:
        variables = npz_variables(file, _MAX_MEGABYTES)
        links = {name: variable.load() for name, variable in variables.items()}
    return Channels(links, links.pop(_SIZES, None), source)
