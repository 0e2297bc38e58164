"""The numeric variables of a MAT-file. Version 7.3 is HDF5, so other HDF5 files are read too."""

import functools
import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdtfl.data.tables.arrays import Variable, variables_table
from jdtfl.data.tables.mat_screen import screened
from jdtfl.data.tables.table import Table, check_unpacked, reading
from jdtfl.settings import InputError

HDF5 = b"\x89HDF\r\n\x1a\n"
_KIND = "a MAT-file"
_MOST_DEPTH, _MOST_VARIABLES = 4, 10_000
_NUMERIC = ("double", "single", "int", "uint")


def _as_in_matlab(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no vectors but rows and columns."""
    return (shape[0] * shape[1],) if len(shape) == 2 and 1 in shape else shape


def _within(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Variable]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "fiuc":
        shape = _as_in_matlab(value.shape)
        yield name, Variable(shape, lambda: value.reshape(shape))
    elif type(value) is np.ndarray and value.size == 1 and depth < _MOST_DEPTH:
        for field in value.dtype.names or ():
            yield from _within(f"{name}.{field}", value[field].item(), depth + 1)


def _classic(content: bytes) -> dict[str, Variable]:
    import scipy.io

    if 0 not in content[:4]:  # as SciPy tells version 5 from 4
        content = screened(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stored = scipy.io.loadmat(io.BytesIO(content))
    named = (pair for pair in stored.items() if not pair[0].startswith("__"))
    return dict(found for pair in named for found in _within(*pair))


def _values_of(dataset: Any, is_matlab: bool) -> np.ndarray:
    check_unpacked(dataset.size * dataset.dtype.itemsize)
    with reading(_KIND):
        values = np.asarray(dataset[()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    # MATLAB stores its arrays column by column.
    return values.T.reshape(_as_in_matlab(values.T.shape)) if is_matlab else values


def _in_group(group: Any, prefix: str, is_matlab: bool) -> Iterator[tuple[str, Variable]]:
    """Links and data sets that lead to other files are never followed."""
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        kind = item.attrs.get("MATLAB_class", "double" if isinstance(item, h5py.Dataset) else "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(item, h5py.Group):
            if kind in ("struct", "") and prefix.count(".") < _MOST_DEPTH:
                yield from _in_group(item, f"{prefix}{name}.", is_matlab)
        elif (
            kind.startswith(_NUMERIC)
            and (item.dtype.kind in "fiuc" or item.dtype.names == ("real", "imag"))
            and not (item.external or item.is_virtual or item.attrs.get("MATLAB_empty"))
            and item.shape is not None
        ):
            shape = _as_in_matlab(item.shape[::-1]) if is_matlab else item.shape
            yield prefix + name, Variable(shape, functools.partial(_values_of, item, is_matlab))


def _hierarchical(content: bytes) -> dict[str, Variable]:
    import h5py

    found = _in_group(h5py.File(io.BytesIO(content)), "", content.startswith(b"MATLAB"))
    return dict(pair for _, pair in zip(range(_MOST_VARIABLES), found, strict=False))


def matlab_table(content: bytes) -> Table:
    if content.startswith(b"# Created by Octave"):
        raise InputError("it is in Octave's text format. Save it with save -v7")
    is_hdf5 = HDF5 in (content[:8], content[512:520])
    with reading(_KIND):
        variables = _hierarchical(content) if is_hdf5 else _classic(content)
    if not variables:
        raise InputError(
            "it holds no full array of numbers. For a MATLAB table use writetable, for a cell "
            "array cell2mat, and for a sparse matrix full"
        )
    return variables_table(variables)
