"""Tables whose columns have types: Parquet files, and data frames of pandas, Polars or Arrow."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow

from jdtfl.data.tables.body import Body, column_of
from jdtfl.data.tables.table import SourceTable, check_rows, check_unpacked, reading_as, row_namer
from jdtfl.settings import InputError

_PARQUET = "a Parquet file"


def _typed_table(
    names: Sequence[Any], rows: int, column: Callable[[int], np.ndarray]
) -> SourceTable:
    check_rows(rows)
    if not rows or not len(names):
        raise InputError("it has no rows" if len(names) else "it has no columns")

    def read(positions: Sequence[int]) -> Body:
        return Body({at: column_of(column(at)) for at in positions}, row_namer("row"))

    # pandas stores an index without a name under this one.
    header = ["" if str(name).startswith("__index_level_") else str(name) for name in names]
    return SourceTable(header, read)


def _from_arrow(column: Any) -> np.ndarray:
    is_packed = pyarrow.types.is_dictionary(column.type)
    return np.asarray(column.cast(column.type.value_type) if is_packed else column)


def is_frame(source: Any) -> bool:
    """Return whether `source` is a data frame, without importing any library that makes one."""
    return hasattr(source, "columns") and hasattr(source, "shape")


def frame_table(frame: Any) -> SourceTable:
    """Return the table of a data frame. The named levels of pandas' index become columns."""
    if hasattr(frame, "column_names"):
        return _typed_table(
            frame.column_names, len(frame), lambda at: _from_arrow(frame.column(at))
        )
    if not hasattr(frame, "iloc"):
        return _typed_table(
            frame.columns, len(frame), lambda at: frame[frame.columns[at]].to_numpy()
        )
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)

    def column(at: int) -> np.ndarray:
        series = frame.iloc[:, at]
        values: Any = series.to_numpy()
        return series.to_numpy(object, na_value=None) if values.dtype == object else values

    return _typed_table(frame.columns, len(frame), column)


def parquet_table(content: bytes) -> SourceTable:
    """Return the table of a Parquet file."""
    import pyarrow.parquet

    with reading_as(_PARQUET):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        facts, names = file.metadata, file.schema_arrow.names
        check_unpacked(sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups)))

    def column(at: int) -> np.ndarray:
        with reading_as(_PARQUET):
            if pyarrow.types.is_nested(file.schema_arrow.field(at).type):
                raise InputError(f"the column {names[at]!r} holds lists or records, not numbers")
            # A long text that a dictionary holds once would be spelt out for each row.
            packed = pyarrow.parquet.ParquetFile(
                pyarrow.BufferReader(content), read_dictionary=[names[at]]
            )
            values = packed.read([names[at]]).column(0)
            if pyarrow.types.is_dictionary(values.type):
                longest = max(len(str(text)) for c in values.chunks for text in [*c.dictionary, ""])
                check_unpacked(longest * len(values))
            if len(values) != facts.num_rows:
                raise ValueError("its columns differ in length")
            return _from_arrow(values)

    return _typed_table(names, facts.num_rows, column)
