"""A copy of the links in a result folder, which can then rebuild any trial without the file."""

from pathlib import Path
from typing import Any

from jdtfl.data.channels.channels import Channels
from jdtfl.settings import InputError, located

_SIZES = "sizes"
_MEGABYTES = 2**13  # more than all the columns of the largest array


def name_of(source: dict[str, Any]) -> str:
    return f"channels-{source['values_sha256'][:24]}.npz"


def arrays_of(channels: Channels) -> dict[str, Any]:
    return channels.links | ({} if channels.sizes is None else {_SIZES: channels.sizes})


def restored(folder: Path, source: dict[str, Any]) -> Channels:
    from jdtfl.data.tables.arrays import npz_variables  # it imports pyarrow

    if not (path := folder / name_of(source)).exists():
        raise InputError(f"{path} is missing: the same command writes it anew")
    with located(path), path.open("rb") as file:
        links = {
            name: variable.load() for name, variable in npz_variables(file, _MEGABYTES).items()
        }
    return Channels(links, links.pop(_SIZES, None), source)
