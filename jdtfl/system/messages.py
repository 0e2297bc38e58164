"""The two ways to tell users about their input: an error that stops, and a note that does not."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_log = logging.getLogger(__name__)


class InputError(ValueError):
    """Input that jdtfl cannot use. It is a `ValueError`, whose message names the cause and the fix.

    Example:
        >>> import jdtfl
        >>> try:
        ...     jdtfl.Settings(deadline_s=-1)
        ... except jdtfl.InputError as error:
        ...     print(error)
        deadline_s must be from 0.0001 to 1e+06, not -1
    """


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix the message of any InputError with `place`, such as the name of a file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def note(message: str) -> None:
    """Log a warning. Unlike Python's own warnings, it cannot be turned into an error."""
    _log.warning("%s", message)


@contextlib.contextmanager
def without_notes() -> Iterator[None]:
    """Suppress this thread's notes, during work that will be done again."""
    thread = threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    # This filter goes first, or `each_note_once` would count the suppressed notes as given.
    _log.filters.insert(0, is_from_elsewhere)
    try:
        yield
    finally:
        _log.removeFilter(is_from_elsewhere)


@contextlib.contextmanager
def each_note_once() -> Iterator[None]:
    """Suppress repeated notes, since a run checks and traces the same input several times."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not known

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
