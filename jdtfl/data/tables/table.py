"""The form in which every reader returns a table, and the limits and errors that they share."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jdtfl.settings import InputError

if TYPE_CHECKING:  # It imports pyarrow, which a sweep without files need not wait for.
    from jdtfl.data.tables.body import Body

MAX_ROWS = 5_000_000
MAX_VALUES = 50_000_000  # in one array
MAX_MEGABYTES = 1024  # of a file, and of what it unpacks to
# The name of an array that has none, and of all the columns of a table as one array.
ARRAY = "array"
_MAX_LISTED = 40
_UNRELATED_ERRORS = (InputError, ImportError, KeyboardInterrupt, SystemExit, MemoryError, Warning)
_PROGRAMMING_ERRORS = (
    TypeError,
    AttributeError,
    NameError,
)  # as when a library changes its interface


class SourceTable(NamedTuple):
    """A user's table, whose columns are read only when they are asked for.

    Attributes:
        header: The names of the columns, or of a file's variables.
        read: Takes the positions of some columns, and returns their values.
        shapes: The shape of each variable. It is None for a table of columns.
        has_names: False if the source has no header, so that `header` only numbers the columns.
    """

    header: list[str]
    read: Callable[[Sequence[int]], "Body"]
    shapes: Sequence[tuple[int, ...]] | None = None
    has_names: bool = True

    def listed(self) -> str:
        """Return the names for a message, each with its shape if it is a variable."""
        shapes = [f" {shape}" for shape in self.shapes] if self.shapes else [""] * len(self.header)
        pairs = zip(self.header, shapes, strict=True)
        return listed([name + shape for name, shape in pairs if name])


def listed(names: Sequence[Any] | np.ndarray) -> str:
    """Join users' names for a message, and shorten a long list or a long name."""
    shown = (n if n.isprintable() else repr(n) for n in map(str, names[:_MAX_LISTED]))
    more = f", and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(name[:60] for name in shown) + more


def row_namer(word: str) -> Callable[[int], str]:
    """Return a function that names a row in messages, such as "row 3" for the index 2."""
    return lambda row: f"{word} {row + 1}"


def check_rows(count: int) -> None:
    """Refuse a table with more than `MAX_ROWS` rows."""
    if count > MAX_ROWS:
        raise InputError(f"it has more than {MAX_ROWS:,} rows, the limit")


def check_unpacked(size_bytes: int, max_megabytes: int | None = None) -> None:
    """Refuse compressed content that would be too large once it is unpacked."""
    if size_bytes > (limit_mb := max_megabytes or MAX_MEGABYTES) * 2**20:
        raise InputError(f"it unpacks to more than the limit of {limit_mb:,} MB")


def _comes_from_file(error: BaseException) -> bool:
    """Return whether a damaged file can have caused the error.

    Libraries raise all sorts of errors on such a file, and those written in Rust raise some that do
    not derive from `Exception`.
    """
    if isinstance(error, _UNRELATED_ERRORS):
        return False
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_raised_here = frame.f_globals["__name__"].startswith("jdtfl.")
    return not (is_raised_here and isinstance(error, _PROGRAMMING_ERRORS))


@contextlib.contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn the errors of a damaged file into an InputError, and let all others pass."""
    try:
        yield
    except PermissionError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    except BaseException as error:
        if not _comes_from_file(error):
            raise
        cause = f"it is truncated, damaged or not {kind} ({str(error)[:120]!r})"
        raise InputError(f"{cause}. Get a fresh copy") from None
