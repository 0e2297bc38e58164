"""The choice of a reader for a file or a Python object. A file's content decides, not its name."""

import hashlib
import io
import os
import threading
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from jdtfl.data.tables.arrays import (
    array_table,
    npy_variable,
    npz_variables,
    variable_of,
    variables_table,
)
from jdtfl.data.tables.delimited import text_table
from jdtfl.data.tables.frames import frame_table, is_frame, parquet_table
from jdtfl.data.tables.header import CountKnown
from jdtfl.data.tables.matlab import HDF5, matlab_table
from jdtfl.data.tables.table import MAX_MEGABYTES, SourceTable, reading_as
from jdtfl.data.tables.workbook import workbook_table
from jdtfl.data.text import in_utf_8, read_bytes
from jdtfl.settings import InputError, located

_PICKLE = "it is a pickle, which can run code and is never loaded. Save it as CSV, Parquet or .npz"
_NO_SHEETS = "only an Excel workbook has sheets. A variable is chosen as a column is"
_COMPRESSED = "it is compressed. Unpack it first"
_REFUSED = {
    **{b"\x80" + bytes([protocol]): _PICKLE for protocol in range(2, 6)},
    **dict.fromkeys((b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"), _COMPRESSED),
    b"\xd0\xcf\x11\xe0": "it is an old .xls workbook, or has a password. Save it as .xlsx or CSV",
    b"version https://git-lfs": "it only points to a file in Git LFS. Fetch that with git lfs pull",
}


def is_path(source: Any) -> bool:
    """Return whether `source` names a file."""
    return isinstance(source, str | os.PathLike)


def _file_table(
    content: bytes, suffix: str, count_known: CountKnown, sheet: str | None, names: Collection[str]
) -> SourceTable:
    for start, reason in _REFUSED.items():
        if content.startswith(start):
            raise InputError(reason)
    with reading_as("an .xlsx or .npz file"):
        is_zip = content.startswith(b"PK\x03\x04")
        members = zipfile.ZipFile(io.BytesIO(content)).namelist() if is_zip else []
    if "xl/workbook.xml" in members:
        return workbook_table(content, sheet, count_known)
    if sheet is not None:
        raise InputError(_NO_SHEETS)
    if any(name.endswith(".pkl") for name in members):
        raise InputError(_PICKLE)
    if any(name.endswith(".npy") for name in members):
        return variables_table(npz_variables(io.BytesIO(content)))
    if is_zip:
        raise InputError("it is neither .xlsx nor .npz. Unpack it, or save it as CSV or .xlsx")
    if content.startswith(b"\x93NUMPY"):
        return array_table(npy_variable("it", lambda: io.BytesIO(content)).load())
    if content.startswith(b"PAR1") and b"\0" in content:
        return parquet_table(content)
    is_binary = b"\0" in content[:1024]
    if content.startswith((HDF5, b"# Created by Octave")) or (
        is_binary and (content.startswith(b"MATLAB ") or suffix.lower() == ".mat")
    ):
        return matlab_table(content)
    return text_table(in_utf_8(content, names), count_known)


def open_table(
    source: Any, count_known: CountKnown, sheet: str | None = None, names: Collection[str] = ()
) -> tuple[SourceTable, str | None]:
    """Open a file, a data frame, named arrays or one array as a table.

    Args:
        source: The path or the object.
        count_known: Counts the headings of a row that the caller recognises, to find the header.
        sheet: The sheet of a workbook.
        names: Headings that the user has named, which help to find a text file's encoding.

    Returns:
        The table, and the SHA-256 of its file if it has one.
    """
    if is_path(source):
        path = Path(source).expanduser()
        content = read_bytes(path, MAX_MEGABYTES)
        # A second core can compute the hash while this one parses.
        digest = hashlib.sha256()
        (hashing := threading.Thread(target=digest.update, args=[content], daemon=True)).start()
        with located(source):
            table = _file_table(content, path.suffix, count_known, sheet, names)
        hashing.join()
        return table, digest.hexdigest()
    if sheet is not None:
        raise InputError(_NO_SHEETS)
    if is_frame(source):
        return frame_table(source), None
    if isinstance(source, Mapping):
        return variables_table({str(n): variable_of(str(n), v) for n, v in source.items()}), None
    if not (isinstance(source, list | tuple) or hasattr(source, "__array__")):
        raise InputError(f"expected a file, an array or a data frame, not {type(source).__name__}")
    return array_table(source), None
