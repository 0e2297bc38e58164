"""Writing files so that a kill or a full disk leaves either the old file or the new one."""

import contextlib
import csv
import functools
import hashlib
import io
import json
import math
import os
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jdtfl.system.locks import UNSUPPORTED

PARTIAL = ".partial-"

_RETRY_PAUSES_S = (0.01, 0.05, 0.2, 0.5, 1, 1)


def _retry_while_open(change: Callable[[], object], path: Path) -> None:
    """Retry a change of a file, which Windows refuses while another program has it open."""
    for pause_s in _RETRY_PAUSES_S:
        with contextlib.suppress(PermissionError):
            change()
            return
        time.sleep(pause_s)
    raise PermissionError(f"{path} is read-only or open in another program: close it")


def replace(source: Path, target: Path) -> None:
    """Rename a file, over any file of that name."""
    _retry_while_open(lambda: os.replace(source, target), target)


def remove(path: Path) -> None:
    """Delete a file, if it exists."""
    _retry_while_open(lambda: path.unlink(missing_ok=True), path)


def discard(path: Path) -> None:
    """Try to delete a file that does no harm if it stays."""
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path`, durably, if the block succeeds."""
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
        replace(partial, path)
    finally:
        discard(partial)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with atomic_write(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file atomically."""
    write_bytes(path, json.dumps(without_nan(content), indent=1).encode() + b"\n")


def without_nan(content: Any) -> Any:
    """Return `content` with None for the numbers that JSON cannot hold."""
    if isinstance(content, Mapping):
        return {key: without_nan(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [without_nan(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _csv_field(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run these as formulas.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows that share their keys. Floats keep every digit, and NaN is an empty field."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(row)
        writer.writerow(map(_csv_field, row.values()))
    write_bytes(path, text.getvalue().encode())


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text or "nan")
    return {"True": True, "False": False}.get(text, text)


def read_csv(path: Path, text: Collection[str] = ()) -> list[dict[str, Any]]:
    """Return the rows of a file from `write_csv`.

    The `text` columns are never taken for numbers.
    """
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file)
        return [{k: v if k in text else _number_or_text(v) for k, v in row.items()} for row in rows]


def file_digest(path: Path) -> str | None:
    """Return a file's SHA-256 hash, or None if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


@functools.cache
def source_digest() -> str:
    """Return a hash of jdtfl's own code, which may have been edited since its release."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
