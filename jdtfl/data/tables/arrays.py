"""Named arrays as a table, from Python or from .npy and .npz files."""

import functools
import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jdtfl.data.tables.body import Body, column_of
from jdtfl.data.tables.table import (
    ARRAY,
    MAX_VALUES,
    SourceTable,
    check_unpacked,
    reading_as,
    row_namer,
)
from jdtfl.settings import InputError


class Variable(NamedTuple):
    """An array whose shape is known before `load` reads its values."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def _load_variable(name: str, variable: Variable) -> np.ndarray:
    """Load an array as (links,) or (cells, clients), without further axes of length 1."""
    if math.prod(variable.shape) > MAX_VALUES:
        raise InputError(f"{name} has more than {MAX_VALUES:,} values, the limit")
    values = variable.load()
    while values.ndim > 2 and 1 in values.shape:
        values = values.squeeze(values.ndim - 1 - values.shape[::-1].index(1))
    if values.ndim > 2 or not values.size:
        hint = ". Combine any antennas or subcarriers into one gain for each client first"
        raise InputError(
            f"{name} has shape {variable.shape}, but needs (links,) or (cells, clients)"
            + (hint if values.ndim > 2 else "")
        )
    return values


def variables_table(variables: Mapping[str, Variable]) -> SourceTable:
    """Return a table with a column for each array.

    The first column that is read gives the shape. The others have that shape, one value for each
    client, or one value for all links.
    """
    names = list(variables)
    if not names:
        raise InputError("it holds no array of numbers")

    def read(positions: Sequence[int]) -> Body:
        arrays = {at: _load_variable(names[at], variables[names[at]]) for at in positions}
        shape, columns = arrays[positions[0]].shape or (1,), {}
        for at, values in arrays.items():
            if values.shape not in (shape, shape[1:], (), (1,), (1, *shape[1:])):
                raise InputError(
                    f"{names[at]} has shape {values.shape}, but {names[positions[0]]} has {shape}"
                )
            columns[at] = column_of(
                values if values.shape == shape else np.broadcast_to(values, shape)
            )
        if len(shape) == 1:
            return Body(columns, row_namer("entry"))
        return Body(columns, functools.partial(_name_entry, shape[1]), width=shape[1])

    return SourceTable(names, read, shapes=[variable.shape for variable in variables.values()])


def _name_entry(width: int, entry: int) -> str:
    return f"row {entry // width + 1}, column {entry % width + 1}"


def variable_of(name: str, values: Any) -> Variable:
    """Wrap an array or a nested list that is in memory already."""
    try:
        array = np.asarray(values) if not np.ma.isMaskedArray(values) else values
    except ValueError:
        raise InputError(
            f"{name} has rows of different lengths. For cells of several sizes, pass a table with "
            "a row for each link and a cell column"
        ) from None
    return Variable(array.shape, lambda: array)


def array_table(values: Any) -> SourceTable:
    """Return a table of one unnamed array, or of the fields of a structured array."""
    whole = variable_of("the array", values)
    if fields := whole.load().dtype.names:
        return variables_table({name: variable_of(name, values[name]) for name in fields})
    return variables_table({ARRAY: whole})._replace(has_names=False)


def npy_variable(
    name: str, open_file: Callable[[], IO[bytes]], max_megabytes: int | None = None
) -> Variable:
    """Read the header of an .npy file. Its values are read later, and never unpickled."""
    with reading_as("a NumPy array"), open_file() as file:
        formats = np.lib.format
        is_version_1 = formats.read_magic(file) == (1, 0)
        read_header = (
            formats.read_array_header_1_0 if is_version_1 else formats.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(
                f"{name} holds pickled Python objects, which are never loaded. Save plain arrays"
            )
        check_unpacked(math.prod(shape) * max(dtype.itemsize, 1), max_megabytes)
        with reading_as("a NumPy array"), open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(shape, load)


def npz_variables(file: IO[bytes], max_megabytes: int | None = None) -> dict[str, Variable]:
    """Return the arrays by name. They can be loaded for as long as `file` is open."""
    with reading_as("an .npz file"):
        archive = zipfile.ZipFile(file)
    check_unpacked(sum(member.file_size for member in archive.infolist()), max_megabytes)
    members = {name[:-4]: name for name in archive.namelist() if name.lower().endswith(".npy")}
    return {
        name: npy_variable(name, functools.partial(archive.open, member), max_megabytes)
        for name, member in members.items()
    }
