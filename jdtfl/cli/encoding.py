"""Printing on any code page, such as that of a redirected Windows console."""

import codecs
import io
import sys

_STAND_INS = "jdtfl-stand-ins"
_IN_ASCII = {
    **{"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "·": "*", "≤": "<=", "≥": ">="},
    **{"→": "->", "…": "...", "²": "^2", "³": "^3", "µ": "u"},
}


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start]
    return _IN_ASCII.get(missing) or ascii(missing)[1:-1], error.start + 1


codecs.register_error(_STAND_INS, _stand_in)


def tolerate_any_text() -> None:
    """Where a stream lacks a character, print its ASCII form or its escape."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_STAND_INS)


def as_printed(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _STAND_INS).decode(encoding)
