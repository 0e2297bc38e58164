"""What the engine asks of the work that it runs."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

# What one unit yields. It is stored and sent as JSON, which turns tuples into lists.
Result = TypeVar("Result", bound=Mapping[str, object])


class Unit(NamedTuple):
    """Trials `start` up to, but without, `stop` of the point with this id."""

    point: str
    start: int
    stop: int

    @property
    def trials(self) -> int:
        return self.stop - self.start


class Site(NamedTuple):
    folder: Path  # the result folder, for a task's own files
    cancelled: threading.Event  # once this is set, a long unit should save and raise


class Task(Protocol[Result]):
    threads: int  # how many batches this host computes at once

    def preparations(self, points: Sequence[str]) -> Sequence[Callable[[], object]]:
        """Jobs, such as compiling, that are best spread over the threads before any unit."""

    def batches(self, missing: Sequence[Iterator[Unit]], workers: int) -> Iterator[list[Unit]]:
        """The points' units, in the groups that one of so many workers should compute at once."""

    def compute(self, units: list[Unit], site: Site) -> list[Result]:
        """The same results on any thread or host, in any order, and after any restart."""

    def intact(self, unit: Unit, result: Result, site: Site) -> bool:
        """Whether a stored result still holds all that this run asks for."""
