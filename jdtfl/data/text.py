"""Reading users' text files as they are really saved."""

import os
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

from jdtfl.settings.errors import InputError, located

_HEAD_CHARACTERS = 2**16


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


def decoded(raw: bytes, names: Collection[str] = ()) -> str:
    """Return the text, with plain newlines.

    A table of numbers can be read in many code pages. Of those that the library offers, one that
    has the expected `names` comes first, and then UTF-8.
    """
    import charset_normalizer

    def rank(reading: charset_normalizer.CharsetMatch) -> tuple[int, bool]:
        head = str(reading)[:_HEAD_CHARACTERS].casefold()
        return sum(name.casefold() in head for name in names), reading.encoding == "utf_8"

    reading = max(charset_normalizer.from_bytes(raw), key=rank, default=None)
    if reading is None or "\0" in (text := str(reading)):
        raise InputError("it is not a text file. From a spreadsheet, save it as CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, max_megabytes: int) -> str:
    raw = read_bytes(path, max_megabytes)
    with located(path):
        return decoded(raw)


def spelt_twice(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two of these distinct names that differ only as one name may by a slip."""
    spellings: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        if (first := spellings.setdefault(folded, name)) != name:
            return first, name
    return None
