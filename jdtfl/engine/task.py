"""The interface between the engine and the work that it runs."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

# The result of one unit. It is stored and sent as JSON, which turns tuples into lists.
Result = TypeVar("Result", bound=Mapping[str, object])


class WorkUnit(NamedTuple):
    """The trials from `start` up to, but not including, `stop` of the point with this id."""

    point: str
    start: int
    stop: int

    @property
    def trials(self) -> int:
        """The number of its trials."""
        return self.stop - self.start


class TaskContext(NamedTuple):
    """What a task gets with each batch of units.

    Attributes:
        folder: The result folder, for the task's own files.
        cancelled: Once this is set, a long unit should save its progress and raise.
    """

    folder: Path
    cancelled: threading.Event


class Task(Protocol[Result]):
    """Work that the engine can run. `threads` is how many batches this host computes at once."""

    threads: int

    def preparations(self, points: Sequence[str]) -> Sequence[Callable[[], object]]:
        """Return jobs, such as compiling, that the threads should share before any unit."""

    def batches(
        self, missing: Sequence[Iterator[WorkUnit]], workers: int
    ) -> Iterator[list[WorkUnit]]:
        """Group the `missing` units of all points into batches, for this number of workers."""

    def compute(self, units: list[WorkUnit], context: TaskContext) -> list[Result]:
        """Return each unit's result, which must not depend on the thread, host or order."""

    def is_intact(self, unit: WorkUnit, result: Result, context: TaskContext) -> bool:
        """Return whether a stored result still holds all that this run asks for."""
