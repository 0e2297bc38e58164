"""Writing files so that a kill or a full disk leaves the old file or the new, never half."""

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


def _once_closed(change: Callable[[], object], path: Path) -> None:
    """Windows changes no file that is open, as one briefly is in a virus scanner or a reader."""
    for pause_s in _RETRY_PAUSES_S:
        with contextlib.suppress(PermissionError):
            change()
            return
        time.sleep(pause_s)
    raise PermissionError(f"{path} is read-only or open in another program: close it")


def replace(source: Path, target: Path) -> None:
    _once_closed(lambda: os.replace(source, target), target)


def remove(path: Path) -> None:
    _once_closed(lambda: path.unlink(missing_ok=True), path)


def discard(path: Path) -> None:
    """Remove a file that does no harm if it stays."""
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path`, durably, if the block succeeds."""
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
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json.dumps(without_nan(content), indent=1).encode() + b"\n")


def without_nan(content: Any) -> Any:
    """`content` with null for the numbers that JSON cannot hold."""
    if isinstance(content, Mapping):
        return {key: without_nan(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [without_nan(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run these as formulas.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Rows that share their keys. Floats keep every digit; NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(row)
        writer.writerow(map(_cell, row.values()))
    write_bytes(path, text.getvalue().encode())


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text or "nan")
    return {"True": True, "False": False}.get(text, text)


def read_csv(path: Path, text: Collection[str] = ()) -> list[dict[str, Any]]:
    """The rows of a file from `write_csv`. The `text` columns are never taken for numbers."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file)
        return [{k: v if k in text else _number_or_text(v) for k, v in row.items()} for row in rows]


def file_digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


@functools.cache
def source_digest() -> str:
    """Of jdtfl's own code, which may have been edited since its version was named."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
