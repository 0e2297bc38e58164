"""Estimating how long the missing work of some grids will take on this device."""

import collections
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jdtfl.engine.folder import WORK
from jdtfl.engine.store import Store
from jdtfl.grids.jobs import GridTask, Job
from jdtfl.results.tables import new_progress


class Remaining(NamedTuple):
    """The trials that are still to do, and an estimate of their time."""

    trials: int
    seconds: float


def _missing_trials(job: Job, folder: Path) -> dict[str, int]:
    store = Store[Any](folder / WORK)
    missing = {
        point: sum(unit.trials for unit in progress.missing(store.of_point(point)))
        for point, progress in new_progress(job.manifest).items()
    }
    # A comparison solves all its points again.
    for comparison, members in job.manifest.get("comparisons", {}).items():
        trials = missing.pop(comparison)
        missing |= {point: max(missing[point], trials) for point in members}
    return {point: trials for point, trials in missing.items() if trials}


def _estimate(points: list[tuple[GridTask, str, int]], training: bool) -> Remaining:
    """Return the estimate for some points, each given as (task, id, missing trials)."""
    # The first cost point compiles unusually fast, and later training points may skip work.
    task, typical, _ = points[0 if training else len(points) // 2]
    timing, trials = task.timing(typical), sum(trials for _, _, trials in points)
    programs = set().union(*(task.programs(point) for task, point, _ in points))
    # Cost kernels compile side by side. A round compiles while the other threads wait for it.
    compiling_s = (len(programs) - 1) * timing.compile_s / (1 if training else task.threads)
    return Remaining(trials, compiling_s + trials * timing.trial_s / min(task.threads, trials))


def remaining(jobs: Mapping[Path, Job]) -> dict[str, Remaining]:
    """Return what remains of each kind of work: "cost", or the name of a data set.

    One point of each kind is timed.
    """
    kinds: dict[str, list[tuple[GridTask, str, int]]] = collections.defaultdict(list)
    for folder, job in jobs.items():
        kind = next(iter(job.manifest.get("data", ["cost"])))
        kinds[kind] += [(job.task, *missing) for missing in _missing_trials(job, folder).items()]
    return {kind: _estimate(points, kind != "cost") for kind, points in kinds.items() if points}
