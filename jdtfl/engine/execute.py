"""Run every missing unit of a grid on a pool of workers, here and on other hosts."""

import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from jdtfl.engine.plan import Track
from jdtfl.engine.store import Result, Store, Unit

_GRACE_S = 3

Worker = Callable[[Unit], Result]
# Called with the trials that are settled, and how many of them this run did not have to compute.
Progress = Callable[[int, int], None]


class Pace(NamedTuple):
    """How long one thread takes while the others are busy too."""

    compile_s: float
    trial_s: float


class Task(Protocol):
    """What a kind of grid computes."""

    threads: int
    cancelled: threading.Event

    def preparations(self, points: Sequence[str]) -> list[Callable[[], Any]]:
        """Jobs, such as compiling, that are best spread over the threads before any unit."""

    def compute(self, unit: Unit) -> Result: ...

    def intact(self, unit: Unit, result: Result) -> bool:
        """Whether a stored result still holds all that this run asks for."""

    def summarise(self, results: list[Result]) -> dict[str, Any]: ...


def _run_wave(
    units: Iterator[Unit],
    preparations: list[Callable[[], Any]],
    task: Task,
    remote: Sequence[Worker],
    finished: Callable[[Unit, Result], None],
) -> None:
    """Workers pull units as they fall free. This thread only collects, so signals reach it."""
    lock, outcomes = threading.Lock(), queue.SimpleQueue[Any]()
    jobs = iter(preparations)

    def take(items: Iterator[Any]) -> Any:
        with lock:
            return None if task.cancelled.is_set() else next(items, None)

    def work(worker: Worker, local: bool) -> None:
        try:
            while local and (job := take(jobs)):
                job()
            while unit := take(units):
                outcomes.put((unit, worker(unit)))
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    workers = [(task.compute, True)] * task.threads + [(worker, False) for worker in remote]
    threads = [threading.Thread(target=work, args=worker, daemon=True) for worker in workers]
    for thread in threads:
        thread.start()
    running = len(workers)
    try:
        while running:
            outcome = outcomes.get()
            if isinstance(outcome, BaseException):
                raise outcome
            if outcome is None:
                running -= 1
            else:
                finished(*outcome)
    except BaseException:
        task.cancelled.set()
        # Give the local workers a moment to save a checkpoint or finish their unit.
        give_up = time.monotonic() + _GRACE_S
        for thread in threads[: task.threads]:
            thread.join(max(give_up - time.monotonic(), 0))
        while not outcomes.empty():
            if isinstance(outcome := outcomes.get(), tuple):
                finished(*outcome)
        raise


def execute(
    tracks: list[Track], task: Task, store: Store, remote: Sequence[Worker], progress: Progress
) -> None:
    """Compute and store until every track has stopped."""
    for track in tracks:
        stored = store.of_point(track.point)
        for unit in [unit for unit, result in stored.items() if not task.intact(unit, result)]:
            del stored[unit]
    computed = settled = 0

    def finished(unit: Unit, result: Result) -> None:
        nonlocal computed, settled
        store.add(unit, result)
        computed += unit.stop - unit.start
        settled += unit.stop - unit.start
        progress(settled, settled - computed)

    stopped = 0
    while True:
        for track in tracks:
            track.advance(store.of_point(track.point), task.summarise)
        stopped += sum(track.trials for track in tracks if track.stop_reason)
        tracks = [track for track in tracks if not track.stop_reason]
        settled = stopped + sum(
            track.counted
            + sum(u.stop - u.start for u in track.stored_ahead(store.of_point(track.point)))
            for track in tracks
        )
        progress(settled, settled - computed)
        if not tracks:
            return
        units = itertools.chain(*(track.missing(store.of_point(track.point)) for track in tracks))
        _run_wave(
            units, task.preparations([track.point for track in tracks]), task, remote, finished
        )
