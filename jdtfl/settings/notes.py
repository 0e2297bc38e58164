"""Telling the user about what goes on, but not as they may expect."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_log = logging.getLogger(__name__)


def note(message: str) -> None:
    """A logged warning, which unlike Python's own cannot be turned into an error."""
    _log.warning("%s", message)


@contextlib.contextmanager
def without_notes() -> Iterator[None]:
    """Drop this thread's notes, for work that is about to be done again."""
    thread = threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    _log.filters.insert(0, is_from_elsewhere)  # or `each_note_once` would count them as given
    try:
        yield
    finally:
        _log.removeFilter(is_from_elsewhere)


@contextlib.contextmanager
def each_note_once() -> Iterator[None]:
    """A run checks and traces the same input several times."""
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
