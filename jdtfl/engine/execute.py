"""Run every missing unit of a task on a pool of workers, here and on other hosts."""

import functools
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jdtfl.engine.folder import WORK
from jdtfl.engine.plan import Track
from jdtfl.engine.store import Store
from jdtfl.engine.task import Result, Site, Task, Unit

_GRACE_S = 3

Worker = Callable[[Unit], Result]
# Called with the trials that are settled, and how many of them this run did not have to compute.
Progress = Callable[[int, int], None]


def _run_wave(
    units: Iterator[Unit],
    jobs: Iterator[Callable[[], object]],
    task: Task[Result],
    site: Site,
    remote: Sequence[Worker[Result]],
    finished: Callable[[Unit, Result], None],
) -> None:
    """Workers pull units as they fall free. This thread only collects, so signals reach it."""
    lock, outcomes = threading.Lock(), queue.SimpleQueue[Any]()

    def take(items: Iterator[Any]) -> Any:
        with lock:
            return None if site.cancelled.is_set() else next(items, None)

    def work(worker: Worker[Result], local: bool) -> None:
        try:
            while local and (job := take(jobs)):
                job()
            while unit := take(units):
                outcomes.put((unit, worker(unit)))
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    here: Worker[Result] = functools.partial(task.compute, site=site)
    workers = [(here, True)] * task.threads + [(worker, False) for worker in remote]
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
        site.cancelled.set()
        # Give the local workers a moment to save a checkpoint or finish their unit.
        give_up = time.monotonic() + _GRACE_S
        for thread in threads[: task.threads]:
            thread.join(max(give_up - time.monotonic(), 0))
        while not outcomes.empty():
            if isinstance(outcome := outcomes.get(), tuple):
                finished(*outcome)
        raise


def execute(
    task: Task[Result],
    tracks: Sequence[Track[Result]],
    folder: Path,
    remote: Sequence[Worker[Result]],
    progress: Progress,
) -> None:
    """Compute what `folder` lacks and store it there, until every track has stopped."""
    site, store = Site(folder, threading.Event()), Store[Result](folder / WORK)
    computed = settled = stopped = 0

    def finished(unit: Unit, result: Result) -> None:
        nonlocal computed, settled
        store.add(unit, result)
        computed += unit.trials
        settled += unit.trials
        progress(settled, settled - computed)

    with store:
        for stored in (store.of_point(track.point) for track in tracks):
            for unit in [u for u, result in stored.items() if not task.intact(u, result, site)]:
                del stored[unit]
        while True:
            for track in tracks:
                track.advance(store.of_point(track.point))
            stopped += sum(track.trials for track in tracks if track.stop_reason)
            tracks = [track for track in tracks if not track.stop_reason]
            settled = stopped + sum(
                t.counted + sum(unit.trials for unit in t.stored_ahead(store.of_point(t.point)))
                for t in tracks
            )
            progress(settled, settled - computed)
            if not tracks:
                return
            units = itertools.chain(*(t.missing(store.of_point(t.point)) for t in tracks))
            jobs = iter(task.preparations([track.point for track in tracks]))
            _run_wave(units, jobs, task, site, remote, finished)
