"""Reading users' text files as they are really saved."""

import codecs
import os
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

from jdtfl.settings.errors import InputError, located

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("utf-8-sig", "cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp950", "cp949"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "mac_roman"),
)
_HEAD_BYTES = 2**16


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark: these formats are mostly ASCII, so every other byte is zero.
    head = raw[:400]
    if head[1::2].count(0) > len(head) / 3:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 3 else "utf-8-sig"


def read_bytes(path: Path, max_megabytes: int) -> bytes:
    most = max_megabytes * 2**20
    try:
        with path.open("rb") as file:
            # A pipe states no size.
            raw = None if os.fstat(file.fileno()).st_size > most else file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if raw is None or len(raw) > most:
        raise InputError(f"{path} is larger than the limit of {max_megabytes:,} MB")
    return raw


def _code_page(raw: bytes, names: Collection[str]) -> str | None:
    """The first in which the start of the file has all the `names` that are not ASCII."""
    telling = [name.casefold() for name in names if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        head = raw[:_HEAD_BYTES].decode(page, errors="replace").casefold()
        if all(name in head for name in telling):
            return page
    return None


def decoded(raw: bytes, names: Collection[str] = ()) -> str:
    """The text, with plain newlines.

    Bytes of a legacy code page become U+FFFD, unless `names` that the text has show the page. That
    is harmless in a comment or a title; callers refuse it wherever the text matters.
    """
    if (encoding := _encoding_of(raw)) == "utf-8-sig":
        encoding = _code_page(raw, names) or encoding
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError("it is not a text file. From a spreadsheet, save it as CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, max_megabytes: int) -> str:
    raw = read_bytes(path, max_megabytes)
    with located(path):
        return decoded(raw)


def check_decoded(text: str, where: str) -> str:
    if "\ufffd" in text:
        raise InputError(
            f"{where}: {text!r} is in an old encoding, such as a Windows code page. "
            "Save the file as UTF-8"
        )
    return text


def spelt_twice(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two of these distinct names that differ only as one name may by a slip."""
    spellings: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        if (first := spellings.setdefault(folded, name)) != name:
            return first, name
    return None
