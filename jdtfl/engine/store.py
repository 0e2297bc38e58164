"""The results of work units on disk, in files that are written once and named by their checksum."""

import collections
import hashlib
import itertools
import json
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, Self

from jdtfl.engine.files import discard, write_bytes
from jdtfl.engine.task import Result, WorkUnit
from jdtfl.system.messages import note

# Work reaches the disk at once, or with its neighbours within this time.
_GATHER_S = 0.25
# Network drives slow down or fail with thousands of files in a folder, so small ones are merged.
_MAX_SMALL_FILES = 64
_SMALL_BYTES = 2**22

_Record = tuple[WorkUnit, Any]


def _name_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32] + ".json"


class Store(Generic[Result]):
    """The stored results of a folder.

    As a context manager, it writes new ones on its own thread.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._results: dict[str, dict[WorkUnit, Result]] = collections.defaultdict(dict)
        self._small_files: dict[Path, list[_Record]] = {}
        self._damaged: list[Path] = []
        self._unwritten: collections.deque[_Record] = collections.deque()
        self._wake, self._closing = threading.Event(), threading.Event()
        self._failure: BaseException | None = None
        self._writer = threading.Thread(target=self._keep_writing, daemon=True)
        seen: set[Path] = set()
        while paths := sorted(set(folder.glob("[!.]*.json")) - seen):
            seen.update(paths)
            # A running sweep may have merged a file into one that the next listing shows.
            if all(list(map(self._read, paths))):
                break

    def _read(self, path: Path) -> bool:
        """Load a file's results, and return whether the file was still there."""
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return False
        if _name_of(content) != path.name:
            note(f"{path} is damaged: its work counts as not done")
            self._damaged.append(path)
            return True
        records = [(WorkUnit(*fields), result) for *fields, result in json.loads(content)]
        for unit, result in records:
            self._results[unit.point][unit] = result
        if len(content) < _SMALL_BYTES:
            self._small_files[path] = records
        return True

    def of_point(self, point: str) -> dict[WorkUnit, Result]:
        """Return the results of a point's units."""
        return self._results[point]

    def add(self, unit: WorkUnit, result: Result) -> None:
        """Add a unit's result, and have it written soon."""
        if self._failure:
            raise self._failure
        self._results[unit.point][unit] = result
        self._unwritten.append((unit, result))
        self._wake.set()

    def _write(self, records: list[_Record]) -> Path:
        content = json.dumps([[*unit, result] for unit, result in records]).encode()
        path = self._folder / _name_of(content)
        write_bytes(path, content)
        if len(content) < _SMALL_BYTES:
            self._small_files[path] = records
        return path

    def _drain(self) -> Iterator[_Record]:
        while self._unwritten:
            yield self._unwritten.popleft()

    def _keep_writing(self) -> None:
        try:
            while self._unwritten or not self._closing.is_set():
                if not self._closing.is_set():
                    self._wake.wait()
                self._wake.clear()
                if records := list(self._drain()):
                    self._write(records)
                    self._merge_small_files()
                self._closing.wait(_GATHER_S)
        except OSError as error:
            self._failure = error

    def _merge_small_files(self) -> None:
        """Merge many small files into one. The old ones are deleted once the new one is safe."""
        if len(self._small_files) <= _MAX_SMALL_FILES:
            return
        small, self._small_files = self._small_files, {}
        merged = self._write(list(dict(itertools.chain(*small.values())).items()))
        for path in small.keys() - {merged}:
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
