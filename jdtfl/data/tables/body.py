"""The values of a table's columns, as numbers or as labels."""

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
    """A column of text, as its distinct `names` and the index of each row's name among them."""

    names: list[str]
    codes: np.ndarray

    def texts(self) -> list[str]:
        """Return the text of each row."""
        return np.array(self.names, object)[self.codes].tolist()

    def first_row(self, name: str) -> int:
        """Return the index of the first row that has this text."""
        return int(np.argmax(self.codes == self.names.index(name)))


@dataclasses.dataclass(frozen=True)
class Body:
    """Some columns of a table.

    Attributes:
        columns: By position, a NumPy array of numbers or a chunked Arrow array of text.
        place: Names a row in messages, such as "line 7".
        default_decimal_mark: The decimal mark that the format implies, if it implies one.
        width: The second dimension of two-dimensional arrays, whose entries come row by row.
        missing_values: By position, the user's marks for a field without a value.
    """

    columns: Mapping[int, Any]
    place: Callable[[int], str]
    default_decimal_mark: str | None = "."
    width: int | None = None
    missing_values: Mapping[int, Collection[str | float]] = dataclasses.field(default_factory=dict)

    def labels(self, position: int) -> Labels:
        """Return a column as text, trimmed and in Unicode's composed form."""
        if isinstance(column := self.columns[position], np.ndarray):
            values, codes = np.unique(column, return_inverse=True)
            return Labels(list(map(text_of, values.tolist())), codes)
        column = pc.utf8_trim_whitespace(column)
        if not pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            column = text_column(unicodedata.normalize("NFC", text) for text in column.to_pylist())
        encoded = column.combine_chunks().dictionary_encode()
        return Labels(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())

    def has_numbers(self, position: int) -> bool:
        """Return whether any field of the column is a number."""
        if isinstance(column := self.columns[position], np.ndarray):
            return True
        return is_number(column[0].as_py()) or any(map(is_number, column.unique().to_pylist()))

    def select_rows(self, rows: np.ndarray) -> "Body":
        """Return these rows. Messages still give their places in the file."""
        columns = {at: column.take(rows) for at, column in self.columns.items()}
        return dataclasses.replace(
            self, columns=columns, place=lambda row: self.place(int(rows[row])), width=None
        )

    def with_missing_values(
        self, positions: Iterable[int], marks: Collection[str | float]
    ) -> "Body":
        """Return a copy in which the `marks` mean "no value" in the columns at `positions`."""
        return dataclasses.replace(self, missing_values=dict.fromkeys(positions, marks))

    def numbers(
        self, names: Mapping[int, str], ungrouped: Collection[int] = (), advice: str = ""
    ) -> list[np.ndarray]:
        """Return some columns as numbers, with NaN where a field has no value.

        Args:
            names: By position, the columns to read and what messages call them.
            ungrouped: The columns whose values are below 1,000, and so have no thousands separator.
            advice: Text that follows an error in the first column.
        """
        values = {at: self.columns[at] for at in names}
        marks = {
            at: {normalised(text_of(mark)) for mark in self.missing_values.get(at, ())}
            for at in names
        }

        def error(at: int, row: int, reason: str) -> InputError:
            more = advice if at == next(iter(names)) else ""
            return InputError(f"{self.place(row)}, {names[at]}: {reason}{more}")

        texts = {
            at: TextColumn(fields, MISSING | marks[at], at not in ungrouped, partial(error, at))
            for at, fields in values.items()
            if not isinstance(fields, np.ndarray)
        }
        values |= numbers_of(texts, self.default_decimal_mark)
        return [_with_nan_for_marks(marks[at], own) for at, own in values.items()]


def _with_nan_for_marks(marks: Collection[str], values: np.ndarray) -> np.ndarray:
    """Return the values in double precision, with NaN for a mark. The mark 100 is 100.0 too."""
    with np.errstate(all="ignore"):
        values = values.astype(complex if values.dtype.kind == "c" else float)
    for readings in filter(None, map(readings_of, marks)):
        # The tolerance is for files in single precision.
        values[np.isclose(values, next(iter(readings.values())), rtol=1e-7, atol=0)] = np.nan
    return values


def text_of(value: Any) -> str:
    """Return a value as it would stand in a text file."""
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).encode(errors="replace").decode()


def text_column(values: Iterable[Any]) -> Any:
    """Return values of mixed types as a column of text.

    A float with three decimals gets a fourth, so that 1.250 cannot be read as 1,250.
    """
    pairs = ((text_of(value), isinstance(value, float)) for value in values)
    texts = [f"{text}0" if is_float and text[-4:-3] == "." else text for text, is_float in pairs]
    return pa.chunked_array([texts], pa.string())


def column_of(values: np.ndarray) -> Any:
    """Flatten an array into a column of numbers or of text. A masked number becomes NaN."""
    if np.ma.isMaskedArray(values) and values.dtype.kind in "fiuc":
        values = (values * 1.0).filled(np.nan)  # type: ignore[attr-defined]
    if values.dtype.kind in "fiuc":
        return values.ravel()
    return text_column(
        (values.astype(str) if values.dtype.kind in "mM" else values).ravel().tolist()
    )
