"""The host's side of a training grid: a unit is one run, and a batch takes the next free device."""

import collections
import itertools
import math
import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jdtfl.data.dataset import Dataset, describe
from jdtfl.data.load import load_data
from jdtfl.engine import devices, raw
from jdtfl.engine.folder import WORK
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.identity import digest_of
from jdtfl.engine.plan import even_parts
from jdtfl.engine.task import Site, Unit
from jdtfl.numerics.platforms import is_tuned_for_accelerator
from jdtfl.system.messages import note
from jdtfl.training.checks import check_before_data, check_training_settings
from jdtfl.training.loop import Run, play
from jdtfl.training.memory import explaining_memory, free_memory, least_bytes
from jdtfl.training.metrics import running_totals, summary_of
from jdtfl.training.rounds import Rounds, fitting_runs
from jdtfl.training.summary import RunResult
from jdtfl.training.trainer import Trainer


def _raw_tables(unit: Unit, result: RunResult) -> Iterator[Any]:
    """A row for each round of a training run."""
    import pyarrow as pa

    rounds = np.arange(1, len(result["accuracy"]) + 1)
    labels = {"point": [unit.point] * len(rounds), "trial": np.full(len(rounds), unit.start)}
    curves = {name: values for name, values in result.items() if name != "summary"}
    yield pa.table(labels | {"round": rounds} | curves)


def _result_of(run: Run) -> RunResult:
    records = run.records()
    totals = running_totals(records, run.trainer.settings.accounting)
    return {
        "summary": summary_of(records),
        "accuracy": records["accuracy"].astype(float).round(7).tolist(),
        "elapsed_s": totals["elapsed_s"].round(5).tolist(),
        "spent_j": totals["spent_j"].round(5).tolist(),
    }


def datasets_for(points: list[Point], data: Any) -> dict[str, Dataset]:
    """By name. What can be checked without them is checked first."""
    check_before_data(points)
    return {name: load_data(name, data) for name in sorted({p.settings.dataset for p in points})}


class TrainTask:
    """Training runs at each point of a grid. Trial t has the same draws at every point."""

    def __init__(self, grid: Grid, points: list[Point], loaded: dict[str, Dataset]) -> None:
        for point in points:
            check_training_settings(point.settings)
        local, self._raw = jax.local_devices(), grid.raw
        self._fitting: dict[Any, int] = {}

        described = {name: describe(dataset) for name, dataset in loaded.items()}
        if len({facts["sha256"] for facts in described.values()}) < len(described):
            note(
                f"{grid.name}: the data is the same under several of {', '.join(described)}. To "
                "compare data sets, give a folder that holds each under its name"
            )
        self.provenance = {"data": described}
        self._data = {(name, d): jax.device_put(loaded[name], d) for name in loaded for d in local}
        trainers = [
            Trainer(
                s,
                grid.seed,
                self._data[s.dataset, local[0]],
                described[s.dataset]["sha256"],
                grid.channels,
            )
            for s in (point.settings for point in points)
        ]
        # One run cannot keep a CPU's cores busy. On an accelerator, one batch fills the memory.
        largest = max(least_bytes(trainer.settings, trainer.shapes[0]) for trainer in trainers)
        at_once = min(devices.threads(), free_memory()[0] // largest)
        self.threads = len(local) if is_tuned_for_accelerator() else max(at_once, len(local))
        self._free = queue.SimpleQueue[Any]()
        for slot in range(self.threads):
            self._free.put(local[slot % len(local)])
        self.ids = [digest_of([trainer.id, trainer.rounds]) for trainer in trainers]
        self._trainers = dict(zip(self.ids, trainers, strict=True))
        # Whether the samples suffice depends on each trial's draws.
        distinct = {trainer.partitioning: trainer for trainer in trainers}
        for trainer in distinct.values():
            for trial in range(grid.trials):
                trainer.scenario(trial)

    def preparations(self, points: Sequence[str]) -> list[Callable[[], object]]:
        return []

    def programs(self, point: str) -> set[Any]:
        return {self._trainers[point].structure}

    def pace(self, point: str) -> devices.Pace:
        """Of one run at a time, so too slow for runs that an accelerator plays side by side."""
        trainer = self._trainers[point]
        data, scenario = (
            self._data[trainer.settings.dataset, jax.local_devices()[0]],
            trainer.scenario(0),
        )

        def first_round() -> Any:
            state = trainer.first_state(scenario, data)
            return Rounds([trainer], [scenario], [state], data).following()

        return devices.pace_of(first_round, trials=1 / trainer.rounds)

    def intact(self, unit: Unit, result: RunResult, site: Site) -> bool:
        # A run's result holds all its raw rows, so they never need the run done again.
        if self._raw and not raw.is_intact(site.folder, unit, len(result["accuracy"])):
            raw.write(site.folder, unit, _raw_tables(unit, result))
        return True

    def _kind(self, unit: Unit) -> Any:
        """Runs of one kind can go side by side."""
        trainer = self._trainers[unit.point]
        return trainer.structure, trainer.settings.dataset, trainer.rounds

    def _most_together(self, unit: Unit) -> int:
        if (kind := self._kind(unit)) not in self._fitting:
            trainer = self._trainers[unit.point]
            data = self._data[trainer.settings.dataset, jax.local_devices()[0]]
            self._fitting[kind] = fitting_runs(trainer, data)
        return self._fitting[kind]

    def batches(self, missing: Sequence[Iterator[Unit]], workers: int) -> Iterator[list[Unit]]:
        units = itertools.chain(*missing)
        if not is_tuned_for_accelerator():
            yield from ([unit] for unit in units)
            return
        kinds = collections.defaultdict(list)
        for unit in units:
            kinds[self._kind(unit)].append(unit)
        least_parts = math.ceil(workers / max(len(kinds), 1))  # so that no worker idles
        for alike in kinds.values():
            parts = max(math.ceil(len(alike) / self._most_together(alike[0])), least_parts)
            yield from even_parts(alike, min(parts, len(alike)))

    def compute(self, units: list[Unit], site: Site) -> list[RunResult]:
        device = self._free.get()
        try:
            data = self._data[self._trainers[units[0].point].settings.dataset, device]
            with explaining_memory(self._trainers[units[0].point].shapes[0]):
                results = self._in_fitting_parts(units, site, data)
        finally:
            self._free.put(device)
        for unit, result in zip(units, results, strict=True) if self._raw else ():
            raw.write(site.folder, unit, _raw_tables(unit, result))
        return results

    def _in_fitting_parts(self, units: list[Unit], site: Site, data: Dataset) -> list[RunResult]:
        if (parts := math.ceil(len(units) / self._most_together(units[0]))) > 1:
            each = (self._in_fitting_parts(part, site, data) for part in even_parts(units, parts))
            return [result for results in each for result in results]
        try:
            return self._together(units, site, data)
        except Exception as error:
            if len(units) == 1 or not devices.is_out_of_memory(error):
                raise
        note(f"out of memory with {len(units)} runs at once: halving them")
        self._fitting[self._kind(units[0])] = math.ceil(len(units) / 2)
        return self._in_fitting_parts(units, site, data)

    def _together(self, units: list[Unit], site: Site, data: Dataset) -> list[RunResult]:
        (work := site.folder / WORK).mkdir(parents=True, exist_ok=True)
        runs = [
            Run(self._trainers[point], trial, work / f"{point}-{trial}.npz", data)
            for point, trial, _ in units
        ]
        play(runs, data, site.cancelled)
        return list(map(_result_of, runs))
