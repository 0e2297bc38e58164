"""The arrays in .npy and .npz files. Each is checked before it is read, and none is unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from jdtfl.data.tables.table import check_unpacked, reading
from jdtfl.settings import InputError


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def npy_variable(
    name: str, opened: Callable[[], IO[bytes]], most_megabytes: int | None = None
) -> Variable:
    with reading("a NumPy array"), opened() as file:
        formats = np.lib.format
        is_first = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(
                f"{name} holds pickled Python objects, which are never loaded. Save plain arrays"
            )
        check_unpacked(math.prod(shape) * max(dtype.itemsize, 1), most_megabytes)
        with reading("a NumPy array"), opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(shape, load)


def npz_variables(file: IO[bytes], most_megabytes: int | None = None) -> dict[str, Variable]:
    """Return the arrays by name. They can be loaded for as long as `file` is open."""
    with reading("an .npz file"):
        archive = zipfile.ZipFile(file)
    check_unpacked(sum(member.file_size for member in archive.infolist()), most_megabytes)
    members = {name[:-4]: name for name in archive.namelist() if name.lower().endswith(".npy")}
    return {
        name: npy_variable(name, functools.partial(archive.open, member), most_megabytes)
        for name, member in members.items()
    }
