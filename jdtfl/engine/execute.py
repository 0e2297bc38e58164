"""Run every missing unit of a task on a pool of workers, here and on other hosts."""

import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jdtfl.engine.folder import WORK
from jdtfl.engine.plan import Track
from jdtfl.engine.store import Store
from jdtfl.engine.task import Result, Site, Task, Unit
from jdtfl.system.threads import SharedIterator, run_streams

Worker = Callable[[list[Unit], Site], list[Result]]
# Called with the trials that are settled, and how many of them this run did not have to compute.
Progress = Callable[[int, int], None]


def _run_wave(
    missing: Sequence[Iterator[Unit]],
    preparations: Sequence[Callable[[], object]],
    task: Task[Result],
    site: Site,
    remote: Sequence[Worker[Result]],
    finished: Callable[[Unit, Result], None],
) -> None:
    """Workers pull batches as they fall free."""
    jobs = SharedIterator(preparations, site.cancelled)
    batches = SharedIterator(task.batches(missing, task.threads + len(remote)), site.cancelled)

    def work(worker: Worker[Result], local: bool) -> Iterator[tuple[Unit, Result]]:
        for job in jobs if local else ():
            job()
        for batch in batches:
            yield from zip(batch, worker(batch, site), strict=True)

    streams = [work(task.compute, True) for _ in range(task.threads)]
    streams += [work(worker, False) for worker in remote]
    run_streams(streams, lambda outcome: finished(*outcome), site.cancelled, awaited=task.threads)


def execute(
    task: Task[Result],
    tracks: Sequence[Track[Result]],
    folder: Path,
    remote: Sequence[Worker[Result]],
    progress: Progress,
) -> None:
    """Compute what `folder` lacks and store it there, until every track has stopped.

    A track that waits for another must come after it.
    """
    site, store = Site(folder, threading.Event()), Store[Result](folder / WORK)
    weights = {track.point: track.weight for track in tracks}
    computed = settled = stopped = 0.0

    def finished(unit: Unit, result: Result) -> None:
        nonlocal computed, settled
        store.add(unit, result)
        computed += unit.trials * weights[unit.point]
        settled += unit.trials * weights[unit.point]
        progress(int(settled), int(settled - computed))

    def done(track: Track[Result]) -> float:
        ahead = track.stored_ahead(store.of_point(track.point))
        return track.weight * (track.counted + sum(unit.trials for unit in ahead))

    with store:
        for stored in (store.of_point(track.point) for track in tracks):
            for unit in [u for u, result in stored.items() if not task.intact(u, result, site)]:
                del stored[unit]
        while True:
            for track in tracks:
                track.advance(store.of_point(track.point))
            stopped += sum(track.weight * track.trials for track in tracks if track.stop_reason)
            tracks = [track for track in tracks if not track.stop_reason]
            settled = stopped + sum(map(done, tracks))
            progress(int(settled), int(settled - computed))
            if not tracks:
                return
            missing = [track.missing(store.of_point(track.point)) for track in tracks]
            jobs = task.preparations([track.point for track in tracks])
            _run_wave(missing, jobs, task, site, remote, finished)
