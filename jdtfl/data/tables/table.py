"""What every format is read as: a header, and the columns under it that are asked for."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jdtfl.settings import InputError

if TYPE_CHECKING:  # it imports pyarrow, which a sweep without files need not wait for
    from jdtfl.data.tables.body import Body

MAX_ROWS = 5_000_000
MAX_VALUES = 50_000_000  # in one array
MAX_MEGABYTES = 1024  # of a file, and of what it unpacks to
# The name of an array that has none, and of all the columns of a table as one array.
ARRAY = "array"
_MOST_LISTED = 40
_NOT_FROM_FILES = (InputError, ImportError, KeyboardInterrupt, SystemExit, MemoryError, Warning)
_WRONG_CALLS = (TypeError, AttributeError, NameError)  # as when a library changes its interface


class Table(NamedTuple):
    header: list[str]
    read: Callable[[Sequence[int]], "Body"]  # the columns at these positions
    shapes: Sequence[tuple[int, ...]] | None = None  # of variables, which are not columns
    has_names: bool = True  # or else the header only counts the columns

    def listed(self) -> str:
        shapes = [f" {shape}" for shape in self.shapes] if self.shapes else [""] * len(self.header)
        return listed([name + own for name, own in zip(self.header, shapes, strict=True) if name])


def listed(names: Sequence[Any] | np.ndarray) -> str:
    shown = (n if n.isprintable() else repr(n) for n in map(str, names[:_MOST_LISTED]))
    more = f", and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(name[:60] for name in shown) + more


def counted(word: str) -> Callable[[int], str]:
    return lambda row: f"{word} {row + 1}"


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has more than {MAX_ROWS:,} rows, the limit")


def check_unpacked(size: int, most_megabytes: int | None = None) -> None:
    if size > (most := most_megabytes or MAX_MEGABYTES) * 2**20:
        raise InputError(f"it unpacks to more than the limit of {most:,} MB")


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
        said = f"it is truncated, damaged or not {kind} ({str(error)[:120]!r})"
        raise InputError(f"{said}. Get a fresh copy") from None
