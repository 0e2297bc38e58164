"""Printing of tables and text on any code page, such as that of a redirected Windows console."""

import codecs
import io
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from jdtfl.engine.formatting import format_value

_ERROR_HANDLER = "jdtfl-ascii-replacement"
_IN_ASCII = {
    **{"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "·": "*", "≤": "<=", "≥": ">="},
    **{"→": "->", "…": "...", "²": "^2", "³": "^3", "µ": "u"},
}


def _ascii_replacement(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start]
    return _IN_ASCII.get(missing) or ascii(missing)[1:-1], error.start + 1


codecs.register_error(_ERROR_HANDLER, _ascii_replacement)


def tolerate_any_text() -> None:
    """Make the standard streams print an ASCII form of any character that they lack."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ERROR_HANDLER)


def as_printed(text: str) -> str:
    """Return the text as standard output will show it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _ERROR_HANDLER).decode(encoding)


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print rows as an aligned table, which never wraps or cuts a number."""
    lines = [list(rows[0]), *([format_value(value) for value in row.values()] for row in rows)]
    lines = [list(map(as_printed, line)) for line in lines]
    widths = [max(map(cell_len, fields)) for fields in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        padded = (
            " " * (w - cell_len(field)) + field for field, w in zip(line, widths, strict=True)
        )
        print("  ".join(padded))
