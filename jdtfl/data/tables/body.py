"""The columns of a table that were asked for, as numbers or as labels."""

import dataclasses
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jdtfl.data.tables.numerals import Numerals, decimal_mark, flags, is_number, plain_numbers
from jdtfl.data.tables.table import counted
from jdtfl.settings import InputError

_ROWS_TRIED = 200


class Labels(NamedTuple):
    names: list[str]  # the distinct ones
    codes: np.ndarray  # each row's place among them

    def texts(self) -> list[str]:
        return np.array(self.names, object)[self.codes].tolist()

    def first_row(self, name: str) -> int:
        return int(np.argmax(self.codes == self.names.index(name)))


@dataclasses.dataclass(frozen=True)
class Body:
    """Columns by position. Each is a NumPy array of numbers, or an Arrow array of text."""

    columns: Mapping[int, Any]
    place: Callable[[int], str]  # names a row for a message
    usual_mark: str | None = "."  # the format's decimal mark, if it has one
    width: int | None = None  # of (rows, width) arrays, whose entries come row by row

    def labels(self, position: int) -> Labels:
        if isinstance(column := self.columns[position], np.ndarray):
            values, codes = np.unique(column, return_inverse=True)
            return Labels(list(map(text_of, values.tolist())), codes)
        column = pc.utf8_trim_whitespace(column)
        if not flags(pc.string_is_ascii(column)).all():
            column = pa.array(unicodedata.normalize("NFC", text) for text in column.to_pylist())
        encoded = column.dictionary_encode()
        return Labels(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())

    def has_numbers(self, position: int) -> bool:
        """Return whether any cell of the column is a number."""
        if isinstance(column := self.columns[position], np.ndarray):
            return True
        return is_number(column[0].as_py()) or any(map(is_number, column.unique().to_pylist()))

    def only(self, rows: np.ndarray) -> "Body":
        """Return these rows, which keep their places in messages."""
        columns = {at: column.take(rows) for at, column in self.columns.items()}
        return Body(columns, lambda row: self.place(int(rows[row])), self.usual_mark)

    def emptied(self, position: int, rows: np.ndarray) -> "Body":
        """Return the body without a value in the marked `rows` of one column."""
        column = self.columns[position]
        if isinstance(column, np.ndarray):
            column = np.where(rows, np.nan, column)
        else:
            column = pc.if_else(rows, "", column)
        return dataclasses.replace(self, columns={**self.columns, position: column})

    def numbers(
        self, names: Mapping[int, str], small: Collection[int] = (), advice: str = ""
    ) -> list[np.ndarray]:
        """Return the named columns, with NaN where a cell is empty.

        The `small` ones are below 1,000. The `advice` follows an error in the first column.
        """
        values = {at: self.columns[at] for at in names}
        texts = {at: own for at, own in values.items() if not isinstance(own, np.ndarray)}

        def error(at: int, row: int, reason: str) -> InputError:
            more = advice * (at == next(iter(names)))
            return InputError(f"{self.place(row)}, {names[at]}: {reason}{more}")

        # Most files are plain numbers throughout, with the mark that their first rows show.
        first = (Numerals.of(own[:_ROWS_TRIED], at in small) for at, own in texts.items())
        mark = decimal_mark(first, self.usual_mark)
        values |= {at: plain_numbers(own, mark) for at, own in texts.items()}
        if any(own is None for own in values.values()):
            whole = {at: Numerals.of(own, at in small) for at, own in texts.items()}
            mark = decimal_mark(whole.values(), self.usual_mark)
            values |= {at: own.values(mark, partial(error, at)) for at, own in whole.items()}
        with np.errstate(all="ignore"):
            return [v.astype(complex if v.dtype.kind == "c" else float) for v in values.values()]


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
    return pa.array((text + "0" * (real and text[-4:-3] == ".") for text, real in pairs), "string")


def column_of(values: np.ndarray) -> Any:
    if np.ma.isMaskedArray(values) and values.dtype.kind in "fiuc":
        values = (values * 1.0).filled(np.nan)  # type: ignore[attr-defined]
    if values.dtype.kind in "fiuc":
        return values.ravel()
    return text_column(
        (values.astype(str) if values.dtype.kind in "mM" else values).ravel().tolist()
    )


def numbers_among(cells: Iterable[Any]) -> np.ndarray:
    """Return those of a few cells that are numbers."""
    texts = [text for text in map(text_of, cells) if is_number(text)]
    return Body({0: pa.array(texts, "string")}, counted("entry")).numbers({0: "the values"})[0]
