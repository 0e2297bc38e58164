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
from jdtfl.data.tables.table import Table, check_unpacked, reading
from jdtfl.settings import InputError

HDF5 = b"\x89HDF\r\n\x1a\n"
_KIND = "a MAT-file"
_MOST_VARIABLES = 10_000
_NUMERIC = ("double", "single", "int", "uint")


def _flattened(variable: Variable) -> Variable:
    """MATLAB has no vectors but rows and columns."""
    if len(shape := variable.shape) == 2 and 1 in shape:
        return Variable((shape[0] * shape[1],), lambda: variable.load().ravel())
    return variable


def _classic(content: bytes) -> dict[str, Variable]:
    converter = subprocess.run(
        [sys.executable, "-P", mat_to_npz.__file__],
        input=content,
        capture_output=True,
        # Each further thread would take a share of the converter's address space.
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    if converter.returncode:
        said = converter.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        if "MemoryError" in said:
            raise InputError("it is damaged, or unpacks to more than the limit")
        raise ValueError(said or "SciPy's reader crashed")

    variables = npz_variables(io.BytesIO(converter.stdout))
    return {name: _flattened(variable) for name, variable in variables.items()}


def _values_of(dataset: Any, is_matlab: bool) -> np.ndarray:
    check_unpacked(dataset.size * dataset.dtype.itemsize)
    with reading(_KIND):
        values = np.asarray(dataset[()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    # MATLAB stores its arrays column by column.
    return values.T if is_matlab else values


def _hierarchical(content: bytes) -> dict[str, Variable]:
    """h5py's visit follows no links, and data sets that lie in other files are passed over."""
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
            found[path.replace("/", ".")] = _flattened(variable) if is_matlab else variable
        return len(found) >= _MOST_VARIABLES or None

    h5py.File(io.BytesIO(content)).visititems(visit)
    return found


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
