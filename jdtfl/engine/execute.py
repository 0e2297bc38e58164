"""Running every missing unit of a task on a pool of workers, here and on other hosts."""

import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jdtfl.engine.folder import WORK
from jdtfl.engine.plan import PointProgress
from jdtfl.engine.store import Store
from jdtfl.engine.task import Result, Task, TaskContext, WorkUnit
from jdtfl.system.threads import SharedIterator, run_streams

Worker = Callable[[list[WorkUnit], TaskContext], list[Result]]
# It is called with the trials that are done, and how many of them this run did not have to compute.
ProgressCallback = Callable[[int, int], None]


def _run_stage(
    missing: Sequence[Iterator[WorkUnit]],
    preparations: Sequence[Callable[[], object]],
    task: Task[Result],
    context: TaskContext,
    remote: Sequence[Worker[Result]],
    finished: Callable[[WorkUnit, Result], None],
) -> None:
    """Compute the `missing` units. Each worker takes the next batch as soon as it is free."""
    jobs = SharedIterator(preparations, context.cancelled)
    batches = SharedIterator(task.batches(missing, task.threads + len(remote)), context.cancelled)

    def work(worker: Worker[Result], local: bool) -> Iterator[tuple[WorkUnit, Result]]:
        for job in jobs if local else ():
            job()
        for batch in batches:
            yield from zip(batch, worker(batch, context), strict=True)

    streams = [work(task.compute, True) for _ in range(task.threads)]
    streams += [work(worker, False) for worker in remote]
    run_streams(
        streams, lambda outcome: finished(*outcome), context.cancelled, awaited=task.threads
    )


def execute(
    task: Task[Result],
    points: Sequence[PointProgress[Result]],
    folder: Path,
    remote: Sequence[Worker[Result]],
    progress: ProgressCallback,
) -> None:
    """Compute what `folder` lacks and store it there, until every point has stopped.

    Args:
        task: The work.
        points: The progress of each point, which is updated. A point that waits for another must
            come after it.
        folder: The result folder.
        remote: The workers on other hosts.
        progress: Called whenever more trials are done.
    """
    context, store = TaskContext(folder, threading.Event()), Store[Result](folder / WORK)
    weights = {point.id: point.weight for point in points}
    computed = done_so_far = stopped = 0.0

    def finished(unit: WorkUnit, result: Result) -> None:
        nonlocal computed, done_so_far
        store.add(unit, result)
        computed += unit.trials * weights[unit.point]
        done_so_far += unit.trials * weights[unit.point]
        progress(int(done_so_far), int(done_so_far - computed))

    def trials_done(point: PointProgress[Result]) -> float:
        ahead = point.stored_ahead(store.of_point(point.id))
        return point.weight * (point.counted + sum(unit.trials for unit in ahead))

    with store:
        for stored in (store.of_point(point.id) for point in points):
            for unit in [
                u for u, result in stored.items() if not task.is_intact(u, result, context)
            ]:
                del stored[unit]
        while True:
            for point in points:
                point.advance(store.of_point(point.id))
            stopped += sum(point.weight * point.trials for point in points if point.stop_reason)
            points = [point for point in points if not point.stop_reason]
            done_so_far = stopped + sum(map(trials_done, points))
            progress(int(done_so_far), int(done_so_far - computed))
            if not points:
                return
            missing = [point.missing(store.of_point(point.id)) for point in points]
            jobs = task.preparations([point.id for point in points])
            _run_stage(missing, jobs, task, context, remote, finished)
