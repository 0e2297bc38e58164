"""The numeric variables of a MAT-file. Version 7.3 is HDF5, so other HDF5 files are read too."""

import functools
import io
import os
import subprocess
import sys
from typing import Any

import numpy as np

from jdtfl.data.tables import mat_to_npz
from jdtfl.data.tables.arrays import Variable, npz_variables, variables_table
from jdtfl.data.tables.table import SourceTable, check_unpacked, reading_as
from jdtfl.settings import InputError

HDF5 = b"\x89HDF\r\n\x1a\n"
_KIND = "a MAT-file"
_MAX_VARIABLES = 10_000
_NUMERIC = ("double", "single", "int", "uint")


def _as_vector(variable: Variable) -> Variable:
    """Flatten a matrix of one row or one column, which is how MATLAB stores a vector."""
    if len(shape := variable.shape) == 2 and 1 in shape:
        return Variable((shape[0] * shape[1],), lambda: variable.load().ravel())
    return variable


def _classic_variables(content: bytes) -> dict[str, Variable]:
    """Read a MAT-file up to version 7 with SciPy, in a process of its own."""
    converter = subprocess.run(
        [sys.executable, "-P", mat_to_npz.__file__],
        input=content,
        capture_output=True,
        # Each further thread would take a share of the converter's address space.
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    if converter.returncode:
        last_line = converter.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        if "MemoryError" in last_line:
            raise InputError("it is damaged, or unpacks to more than the limit")
        raise ValueError(last_line or "SciPy's reader crashed")

    variables = npz_variables(io.BytesIO(converter.stdout))
    return {name: _as_vector(variable) for name, variable in variables.items()}


def _values_of(dataset: Any, is_matlab: bool) -> np.ndarray:
    check_unpacked(dataset.size * dataset.dtype.itemsize)
    with reading_as(_KIND):
        values = np.asarray(dataset[()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    # MATLAB stores its arrays column by column.
    return values.T if is_matlab else values


def _hdf5_variables(content: bytes) -> dict[str, Variable]:
    """Return the numeric variables of an HDF5 file.

    Nothing outside the file is read: h5py's visit follows no links, and external data sets are
    skipped.
    """
    import h5py

    found, is_matlab = dict[str, Variable](), content.startswith(b"MATLAB")

    def visit(path: str, item: Any) -> bool | None:
        kind = item.attrs.get("MATLAB_class", "double")
        if (
            isinstance(item, h5py.Dataset)
            and not path.startswith("#")
            and (kind.decode() if isinstance(kind, bytes) else str(kind)).startswith(_NUMERIC)
            and (item.dtype.kind in "fiuc" or item.dtype.names == ("real", "imag"))
            and not (item.external or item.is_virtual or item.attrs.get("MATLAB_empty"))
            and item.shape is not None
            and item.parent.attrs.get("MATLAB_sparse") is None
        ):
            load = functools.partial(_values_of, item, is_matlab)
            variable = Variable(item.shape[::-1] if is_matlab else item.shape, load)
            found[path.replace("/", ".")] = _as_vector(variable) if is_matlab else variable
        return len(found) >= _MAX_VARIABLES or None

    h5py.File(io.BytesIO(content)).visititems(visit)
    return found


def matlab_table(content: bytes) -> SourceTable:
    """Return a table with a column for each numeric variable."""
    if content.startswith(b"# Created by Octave"):
        raise InputError("it is in Octave's text format. Save it with save -v7")
    is_hdf5 = HDF5 in (content[:8], content[512:520])
    with reading_as(_KIND):
        variables = _hdf5_variables(content) if is_hdf5 else _classic_variables(content)
    if not variables:
        raise InputError(
            "it holds no full array of numbers. For a MATLAB table use writetable, for a cell "
            "array cell2mat, and for a sparse matrix full"
        )
    return variables_table(variables)
