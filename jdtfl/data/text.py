"""Users' text files, in any encoding, and the names that they hold."""

import os
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

import chardet.registry

from jdtfl.settings import InputError

_HEADER_BYTES = 2**16


def read_bytes(path: Path, max_megabytes: int) -> bytes:
    """Read a file or a pipe, and refuse one that is larger than `max_megabytes`."""
    max_bytes = max_megabytes * 2**20
    try:
        with path.open("rb") as file:
            # A pipe states no size.
            raw = None if os.fstat(file.fileno()).st_size > max_bytes else file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if raw is None or len(raw) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_megabytes:,} MB")
    return raw


def _encodings_with(names: Collection[str], raw: bytes) -> list[str]:
    """Return the encodings in which the start of a file has the `names` that are not ASCII."""
    wanted = [name.strip().casefold() for name in names if not name.isascii()]
    pages = chardet.registry.REGISTRY if wanted else ()
    starts = {page: raw[:_HEADER_BYTES].decode(page, "replace").casefold() for page in pages}
    return [page for page, start in starts.items() if all(name in start for name in wanted)]


def in_utf_8(raw: bytes, names: Collection[str] = ()) -> bytes:
    """Return a text file in UTF-8, from the encoding that chardet finds in its first 200 kB.

    A table has too few words to show its code page, so the `names` that the user has given for its
    columns narrow the choice.
    """
    raw = raw.rstrip(b"\x1a")  # the mark with which Windows' copy ends a file
    pages = _encodings_with(names, raw) or None
    era = chardet.EncodingEra.ALL if pages else chardet.EncodingEra.MODERN_WEB
    encoding = chardet.detect(raw, encoding_era=era, include_encodings=pages)["encoding"]
    if encoding and not (encoding == "ascii" and raw.isascii()):
        text = raw.decode("utf-8" if encoding == "ascii" else encoding, "backslashreplace")
        raw = text.lstrip("\ufeff").encode()
    if not encoding or b"\0" in raw:
        raise InputError("it is not a text file. From a spreadsheet, save it as CSV")
    return raw


def similar_pair(names: Iterable[str]) -> tuple[str, str] | None:
    """Return the first two names that differ only in case, outer spaces or a final dot.

    Such names are probably one name that was typed in two ways.
    """
    spellings: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        if (first := spellings.setdefault(folded, name)) != name:
            return first, name
    return None
