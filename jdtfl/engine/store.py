"""Finished work on disk: files that are written once and named by their own checksum."""

import collections
import hashlib
import json
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, Self

from jdtfl.engine.files import discard, write_bytes
from jdtfl.engine.task import Result, Unit
from jdtfl.settings.notes import note

# Work reaches the disk at once, or with its neighbours within this time.
_GATHER_S = 0.25
_MOST_FILES = 200
_RECORDS_PER_MERGED_FILE = 2000


def _name_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32] + ".json"


class Store(Generic[Result]):
    """The results of units. As a context manager it writes them from a thread of its own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._results: dict[str, dict[Unit, Result]] = collections.defaultdict(dict)
        self._files: dict[Path, list[Unit]] = {}
        self._damaged: list[Path] = []
        self._unwritten: collections.deque[Unit] = collections.deque()
        self._wake, self._closing = threading.Event(), threading.Event()
        self._failure: BaseException | None = None
        self._writer = threading.Thread(target=self._keep_writing, daemon=True)
        for path in sorted(folder.glob("[!.]*.json")):
            self._read(path)

    def _read(self, path: Path) -> None:
        content = path.read_bytes()
        if _name_of(content) != path.name:
            note(f"{path} is damaged: its work counts as not done")
            self._damaged.append(path)
            return
        self._files[path] = []
        for *fields, result in json.loads(content):
            unit = Unit(*fields)
            self._files[path].append(unit)
            self._results[unit.point][unit] = result

    def of_point(self, point: str) -> dict[Unit, Result]:
        return self._results[point]

    def add(self, unit: Unit, result: Result) -> None:
        if self._failure:
            raise self._failure
        self._results[unit.point][unit] = result
        self._unwritten.append(unit)
        self._wake.set()

    def _write(self, units: list[Unit]) -> Path:
        content = json.dumps([[*unit, self._results[unit.point][unit]] for unit in units]).encode()
        path = self._folder / _name_of(content)
        write_bytes(path, content)
        return path

    def _drain(self) -> Iterator[Unit]:
        while self._unwritten:
            yield self._unwritten.popleft()

    def _keep_writing(self) -> None:
        try:
            while self._unwritten or not self._closing.is_set():
                if not self._closing.is_set():
                    self._wake.wait()
                self._wake.clear()
                if units := list(self._drain()):
                    self._write(units)
                self._closing.wait(_GATHER_S)
        except OSError as error:
            self._failure = error

    def _merge_small_files(self) -> None:
        """Keep resuming quick on slow drives. The old files go only once the new are safe."""
        small = [p for p, units in self._files.items() if len(units) < _RECORDS_PER_MERGED_FILE]
        if len(small) <= _MOST_FILES:
            return
        units = sorted({unit for path in small for unit in self._files[path]})
        starts = range(0, len(units), _RECORDS_PER_MERGED_FILE)
        merged = {self._write(units[at : at + _RECORDS_PER_MERGED_FILE]) for at in starts}
        for path in set(small) - merged:
            discard(path)

    def __enter__(self) -> Self:
        self._folder.mkdir(exist_ok=True)
        for path in self._damaged:
            discard(path)
        self._merge_small_files()
        self._writer.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._wake.set()
        self._writer.join()
        if self._failure and error[0] is None:
            raise self._failure
