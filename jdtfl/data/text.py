"""Reading users' text files as they are really saved."""

import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import chardet

from jdtfl.settings.errors import InputError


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


def in_utf_8(raw: bytes) -> bytes:
    """Return a text file in UTF-8, from the encoding that chardet finds in its first 200 kB."""
    raw = raw.rstrip(b"\x1a")  # the mark with which Windows' copy ends a file
    encoding = chardet.detect(raw, encoding_era=chardet.EncodingEra.MODERN_WEB)["encoding"]
    if encoding and not (encoding == "ascii" and raw.isascii()):
        text = raw.decode("utf-8" if encoding == "ascii" else encoding, "backslashreplace")
        raw = text.lstrip("\ufeff").encode()
    if not encoding or b"\0" in raw:
        raise InputError("it is not a text file. From a spreadsheet, save it as CSV")
    return raw


def spelt_twice(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two of these distinct names that differ only as one name may by a slip."""
    spellings: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        if (first := spellings.setdefault(folded, name)) != name:
            return first, name
    return None
