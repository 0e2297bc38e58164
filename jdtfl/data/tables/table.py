"""What every format is read as: a header, and the columns under it that are asked for."""

import contextlib
import reprlib
import traceback
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jdtfl.data.tables.numerals import SEPARATOR, BadNumberError, decimal_mark, parse_numbers
from jdtfl.settings import InputError

MAX_ROWS = 5_000_000
MAX_VALUES = 50_000_000  # in one array
MAX_MEGABYTES = 1024  # of a file, and of what it unpacks to
# The name of an array that has none, and of all the columns of a table as one array.
ARRAY = "array"
SAMPLE_ROWS = 200
_MOST_LISTED = 40
_NOT_FROM_FILES = (InputError, ImportError, KeyboardInterrupt, SystemExit, MemoryError, Warning)
_WRONG_CALLS = (TypeError, AttributeError, NameError)  # as when a library changes its interface


class Body:
    """Columns by position. Each is an array of numbers, or its cells' text joined by SEPARATOR.

    A million strings would take ten times the memory of their text.
    """

    def __init__(
        self,
        columns: Mapping[int, np.ndarray | str],
        place: Callable[[int], str],
        usual_mark: str | None = ".",
        width: int | None = None,
    ) -> None:
        """`place` names a row for a message. Entries of (rows, `width`) arrays come row by row."""
        self.columns, self.place, self.width, self._usual_mark = columns, place, width, usual_mark

    def texts(self, position: int) -> list[str]:
        if isinstance(column := self.columns[position], str):
            return [cell.strip() for cell in unicodedata.normalize("NFC", column).split(SEPARATOR)]
        return list(map(text_of, column.tolist()))

    def only(self, rows: np.ndarray) -> "Body":
        """These rows, which keep their places in messages."""

        def kept(column: np.ndarray | str) -> np.ndarray | str:
            if not isinstance(column, str):
                return column[rows]
            return SEPARATOR.join(map(column.split(SEPARATOR).__getitem__, rows.tolist()))

        columns = {at: kept(column) for at, column in self.columns.items()}
        return Body(columns, lambda row: self.place(int(rows[row])), self._usual_mark)

    def numbers(
        self, names: Mapping[int, str], small: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        """The named columns, with NaN where a cell is empty. The `small` ones are below 1,000."""
        texts = {at: text for at in names if isinstance(text := self.columns[at], str)}
        mark = decimal_mark(((text, at in small) for at, text in texts.items()), self._usual_mark)
        for at, name in names.items():
            try:
                values = np.asarray(
                    parse_numbers(texts[at], mark) if at in texts else self.columns[at]
                )
            except BadNumberError as error:
                raise InputError(f"{self.place(error.row)}, {name}: {error}") from None
            with np.errstate(all="ignore"):
                values = values.astype(complex if values.dtype.kind == "c" else float)
            yield values


class Reader(Protocol):
    def __call__(self, positions: Sequence[int], sample: bool = False) -> Body:
        """With `sample`, the first rows are enough."""


class Table(NamedTuple):
    header: list[str]
    read: Reader
    shapes: Sequence[tuple[int, ...]] | None = None  # of variables, which are not columns
    has_names: bool = True  # or else the header only counts the columns

    def listed(self) -> str:
        entries = [
            f"{name} {self.shapes[at]}" if self.shapes else name
            for at, name in enumerate(self.header)
            if name
        ]
        return listed(entries)


def listed(names: Sequence[str]) -> str:
    shown = (name if name.isprintable() else repr(name) for name in names[:_MOST_LISTED])
    more = f", and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(name[:60] for name in shown) + more


def text_of(value: Any) -> str:
    """A cell as it would stand in a text file."""
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).replace(SEPARATOR, " ")


def column_of(values: np.ndarray) -> np.ndarray | str:
    if np.ma.isMaskedArray(values) and values.dtype.kind in "fiuc":
        values = (values * 1.0).filled(np.nan)  # type: ignore[attr-defined]
    if values.dtype.kind in "fiuc":
        return values.ravel()
    cells = values.astype(str) if values.dtype.kind in "mM" else values
    return SEPARATOR.join(map(text_of, cells.ravel().tolist()))


def counted(word: str) -> Callable[[int], str]:
    return lambda row: f"{word} {row + 1}"


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has more than {MAX_ROWS:,} rows, the limit")


def check_unpacked(size: int) -> None:
    if size > MAX_MEGABYTES * 2**20:
        raise InputError(f"it unpacks to more than the limit of {MAX_MEGABYTES:,} MB")


def _comes_from_file(error: BaseException) -> bool:
    """Libraries raise all sorts of errors on a damaged file, and Rust's are no Exception."""
    if isinstance(error, _NOT_FROM_FILES):
        return False
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_raised_here = frame.f_globals["__name__"].startswith("jdtfl.")
    return not (is_raised_here and isinstance(error, _WRONG_CALLS))


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn the errors of a damaged file into an InputError, and let all others pass."""
    try:
        yield
    except PermissionError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    except BaseException as error:
        if not _comes_from_file(error):
            raise
        said = reprlib.Repr()
        said.maxstring = 120
        raise InputError(
            f"it is truncated, damaged or not {kind} ({said.repr(str(error))}). Save it again"
        ) from None
