"""Reading users' text files as they are really saved."""

import codecs
from pathlib import Path

from jdtfl.settings.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark: these formats are mostly ASCII, so every other byte is zero.
    head = raw[:400]
    if head[1::2].count(0) > len(head) / 3:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 3 else "utf-8-sig"


def read_text(path: Path, max_megabytes: int) -> str:
    """The file's text with plain newlines.

    Bytes of a legacy code page become U+FFFD, since the page cannot be known. That is harmless in
    a comment or a title; callers refuse it wherever the text matters.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_megabytes * 2**20 + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > max_megabytes * 2**20:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB")
    text = raw.decode(_encoding_of(raw), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. From a spreadsheet, save it as CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def check_decoded(text: str, where: str) -> str:
    if "\ufffd" in text:
        raise InputError(f"{where}: {text!r} is in an unknown encoding. Save the file as UTF-8")
    return text
