"""Reading users' text files as they are really saved."""

import math
import os
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

import charset_normalizer

from jdtfl.settings.errors import InputError

_HEAD_BYTES = 2**16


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


def in_utf_8(raw: bytes, names: Collection[str] = ()) -> bytes:
    """A table of numbers can be read in many code pages. Of the readings that the library offers,
    take UTF-8, or else one that keeps all separators and has the expected `names`."""

    def rank(reading: charset_normalizer.CharsetMatch) -> tuple[int, ...]:
        text = str(reading).casefold()
        changed = sum(abs(text.count(chr(code)) - reading.raw.count(code)) for code in b",;\t\n")
        found = sum(name.casefold() in text for name in names)
        is_utf_16 = text.count("\0") > len(text) / 10  # read one byte at a time
        return not is_utf_16, reading.encoding == "utf_8", -changed, found

    # It would take seconds over a whole large file, so it gets the start, cut between characters.
    ends = (at for at in range(_HEAD_BYTES, len(raw), 4) if raw[at - 2 : at].isascii())
    head = raw[: next(ends, None)]
    # Its usual threshold is for prose, and would reject a table with many signs.
    readings = charset_normalizer.from_bytes(head, threshold=math.inf, cp_exclusion=["ascii"])
    reading = max(readings, key=rank, default=None)
    if reading and not (reading.encoding == "utf_8" and raw.isascii()):
        raw = raw.decode(reading.encoding, "backslashreplace").lstrip("\ufeff").encode()
    if reading is None or b"\0" in raw:
        raise InputError("it is not a text file. From a spreadsheet, save it as CSV")
    return raw.rstrip(b"\x1a")


def spelt_twice(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two of these distinct names that differ only as one name may by a slip."""
    spellings: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        if (first := spellings.setdefault(folded, name)) != name:
            return first, name
    return None
