"""Arrays by name as a table: from Python, from .npy and .npz files, or as MATLAB's variables."""

import functools
import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jdtfl.data.tables.body import Body, column_of
from jdtfl.data.tables.table import ARRAY, MAX_VALUES, Table, check_unpacked, counted, reading
from jdtfl.settings import InputError


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def _loaded(name: str, variable: Variable) -> np.ndarray:
    if math.prod(variable.shape) > MAX_VALUES:
        raise InputError(f"{name} has more than {MAX_VALUES:,} values, the limit")
    values = variable.load()
    while values.ndim > 2 and 1 in values.shape:
        values = values.squeeze(values.ndim - 1 - values.shape[::-1].index(1))
    if values.ndim > 2 or not values.size:
        hint = ". Combine any antennas or subcarriers into one gain for each client first"
        raise InputError(
            f"{name} has shape {variable.shape}, but needs (links,) or (cells, clients)"
            + hint * (values.ndim > 2)
        )
    return values


def variables_table(variables: Mapping[str, Variable]) -> Table:
    """The first variable that is asked for gives the shape. Others may have one value for all, or
    one for each client."""
    names = list(variables)
    if not names:
        raise InputError("it holds no array of numbers")

    def read(positions: Sequence[int]) -> Body:
        arrays = {at: _loaded(names[at], variables[names[at]]) for at in positions}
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
            return Body(columns, counted("entry"))
        return Body(columns, functools.partial(place_in, shape[1]), width=shape[1])

    return Table(names, read, shapes=[variable.shape for variable in variables.values()])


def place_in(width: int, entry: int) -> str:
    return f"row {entry // width + 1}, column {entry % width + 1}"


def variable_of(name: str, values: Any) -> Variable:
    try:
        array = np.asarray(values) if not np.ma.isMaskedArray(values) else values
    except ValueError:
        raise InputError(
            f"{name} has rows of different lengths. For cells of several sizes, pass a table with "
            "a row for each link and a cell column"
        ) from None
    return Variable(array.shape, lambda: array)


def array_table(values: Any) -> Table:
    """Of one array without a name, or of the fields of a structured one."""
    whole = variable_of("the array", values)
    if fields := whole.load().dtype.names:
        return variables_table({name: variable_of(name, values[name]) for name in fields})
    return variables_table({ARRAY: whole})._replace(has_names=False)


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
