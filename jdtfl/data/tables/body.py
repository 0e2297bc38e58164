"""The columns of a table that were asked for, as numbers or as labels."""

import dataclasses
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jdtfl.data.tables.numerals import (
    MISSING,
    TextColumn,
    is_number,
    normalised,
    numbers_of,
    readings_of,
)
from jdtfl.settings import InputError


class Labels(NamedTuple):
    names: list[str]  # the distinct ones
    codes: np.ndarray  # each row's place among them

    def texts(self) -> list[str]:
        return np.array(self.names, object)[self.codes].tolist()

    def first_row(self, name: str) -> int:
        return int(np.argmax(self.codes == self.names.index(name)))


@dataclasses.dataclass(frozen=True)
class Body:
    """Columns by position. Each is a NumPy array of numbers, or a chunked Arrow array of text."""

    columns: Mapping[int, Any]
    place: Callable[[int], str]  # names a row for a message
    usual_mark: str | None = "."  # the format's decimal mark, if it has one
    width: int | None = None  # of (rows, width) arrays, whose entries come row by row
    # By position, the user's own marks for a cell without a value.
    missing_values: Mapping[int, Collection[str | float]] = dataclasses.field(default_factory=dict)

    def labels(self, position: int) -> Labels:
        if isinstance(column := self.columns[position], np.ndarray):
            values, codes = np.unique(column, return_inverse=True)
            return Labels(list(map(text_of, values.tolist())), codes)
        column = pc.utf8_trim_whitespace(column)
        if not pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            column = text_column(unicodedata.normalize("NFC", text) for text in column.to_pylist())
        encoded = column.combine_chunks().dictionary_encode()
        return Labels(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())

    def has_numbers(self, position: int) -> bool:
        """Return whether any cell of the column is a number."""
        if isinstance(column := self.columns[position], np.ndarray):
            return True
        return is_number(column[0].as_py()) or any(map(is_number, column.unique().to_pylist()))

    def only(self, rows: np.ndarray) -> "Body":
        """Return these rows, which keep their places in messages."""
        columns = {at: column.take(rows) for at, column in self.columns.items()}
        return dataclasses.replace(
            self, columns=columns, place=lambda row: self.place(int(rows[row])), width=None
        )

    def with_missing_values(
        self, positions: Iterable[int], marks: Collection[str | float]
    ) -> "Body":
        """Return a body in whose columns at these `positions` the `marks` stand for no value."""
        return dataclasses.replace(self, missing_values=dict.fromkeys(positions, marks))

    def numbers(
        self, names: Mapping[int, str], small: Collection[int] = (), advice: str = ""
    ) -> list[np.ndarray]:
        """Return the named columns, with NaN where a cell has no value.

        The `small` ones are below 1,000. The `advice` follows an error in the first column.
        """
        values = {at: self.columns[at] for at in names}
        marks = {
            at: {normalised(text_of(mark)) for mark in self.missing_values.get(at, ())}
            for at in names
        }

        def error(at: int, row: int, reason: str) -> InputError:
            more = advice * (at == next(iter(names)))
            return InputError(f"{self.place(row)}, {names[at]}: {reason}{more}")

        texts = {
            at: TextColumn(cells, MISSING | marks[at], at not in small, partial(error, at))
            for at, cells in values.items()
            if not isinstance(cells, np.ndarray)
        }
        values |= numbers_of(texts, self.usual_mark)
        return [_marks_as_nan(marks[at], own) for at, own in values.items()]


def _marks_as_nan(marks: Collection[str], values: np.ndarray) -> np.ndarray:
    """Return the values in double precision, with NaN for a mark. The mark 100 is 100.0 too."""
    with np.errstate(all="ignore"):
        values = values.astype(complex if values.dtype.kind == "c" else float)
    for readings in filter(None, map(readings_of, marks)):
        # The tolerance is for files in single precision.
        values[np.isclose(values, next(iter(readings.values())), rtol=1e-7, atol=0)] = np.nan
    return values


def text_of(value: Any) -> str:
    """Return a cell as it would stand in a text file."""
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).encode(errors="replace").decode()


def text_column(values: Iterable[Any]) -> Any:
    """Return cells of mixed types as text. A float gets a fourth decimal, to be no thousands."""
    pairs = ((text_of(value), isinstance(value, float)) for value in values)
    texts = [text + "0" * (is_float and text[-4:-3] == ".") for text, is_float in pairs]
    return pa.chunked_array([texts], pa.string())


def column_of(values: np.ndarray) -> Any:
    if np.ma.isMaskedArray(values) and values.dtype.kind in "fiuc":
        values = (values * 1.0).filled(np.nan)  # type: ignore[attr-defined]
    if values.dtype.kind in "fiuc":
        return values.ravel()
    return text_column(
        (values.astype(str) if values.dtype.kind in "mM" else values).ravel().tolist()
    )
