"""The host's side of a training grid: each unit is one run, on the next free device."""

import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jdtfl.data.dataset import describe
from jdtfl.data.load import load_data
from jdtfl.engine import devices, raw
from jdtfl.engine.folder import WORK
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.identity import digest_of
from jdtfl.engine.task import Site, Unit
from jdtfl.settings.notes import note
from jdtfl.settings.schema import PARTITIONING
from jdtfl.training.checks import check_rates, check_training_settings
from jdtfl.training.metrics import summary_of
from jdtfl.training.summary import RunResult
from jdtfl.training.trainer import Trainer


def _raw_tables(unit: Unit, result: RunResult) -> Iterator[Any]:
    """A row for each round of a training run."""
    import pyarrow as pa

    rounds = np.arange(1, len(result["accuracy"]) + 1)
    labels = {"point": [unit.point] * len(rounds), "trial": np.full(len(rounds), unit.start)}
    curves = {name: values for name, values in result.items() if name != "summary"}
    yield pa.table(labels | {"round": rounds} | curves)


class TrainTask:
    """Training runs at each point of a grid. Trial t has the same draws at every point."""

    def __init__(self, grid: Grid, points: list[Point], data: Any) -> None:
        check_rates(point.settings for point in points)
        for point in points:
            check_training_settings(point.settings)
        local, self._raw = jax.local_devices(), grid.raw
        # One run cannot keep a CPU's cores busy, so several go side by side.
        self.threads = max(devices.threads(), len(local))
        self._free = queue.SimpleQueue[Any]()
        for slot in range(self.threads):
            self._free.put(local[slot % len(local)])

        loaded = {
            name: load_data(name, data) for name in sorted({p.settings.dataset for p in points})
        }
        described = {name: describe(dataset) for name, dataset in loaded.items()}
        if len({facts["sha256"] for facts in described.values()}) < len(described):
            note(
                f"{grid.name}: the data is the same under several of {', '.join(described)}. To "
                "compare data sets, give a folder that holds each under its name"
            )
        self.provenance = {"data": described}
        self._data = {(name, d): jax.device_put(loaded[name], d) for name in loaded for d in local}
        trainers = [
            Trainer(s, grid.seed, self._data[s.dataset, local[0]], described[s.dataset]["sha256"])
            for s in (point.settings for point in points)
        ]
        self.ids = [digest_of([trainer.id, trainer.rounds]) for trainer in trainers]
        self._trainers = dict(zip(self.ids, trainers, strict=True))
        # Whether the samples suffice depends on each trial's draws.
        distinct = {tuple(getattr(t.settings, n) for n in PARTITIONING): t for t in trainers}
        for trainer in distinct.values():
            for trial in range(grid.trials):
                trainer.world(trial)

    def preparations(self, points: Sequence[str]) -> list[Callable[[], object]]:
        return []

    def programs(self, point: str) -> set[Any]:
        return {self._trainers[point].structure}

    def pace(self, point: str) -> devices.Pace:
        trainer = self._trainers[point]
        return devices.pace_of(trainer.first_round(), trials=1 / trainer.rounds)

    def intact(self, unit: Unit, result: RunResult, site: Site) -> bool:
        # A run's result holds all its raw rows, so they never need the run done again.
        if self._raw and not raw.is_intact(site.folder, unit, len(result["accuracy"])):
            raw.write(site.folder, unit, _raw_tables(unit, result))
        return True

    def compute(self, unit: Unit, site: Site) -> RunResult:
        checkpoint = site.folder / WORK / f"{unit.point}-{unit.start}.npz"
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        trainer, device = self._trainers[unit.point], self._free.get()
        try:
            data = self._data[trainer.settings.dataset, device]
            records = trainer.run(unit.start, checkpoint, data, cancelled=site.cancelled).records
        finally:
            self._free.put(device)
        result: RunResult = {
            "summary": summary_of(records),
            "accuracy": records["accuracy"].astype(float).round(7).tolist(),
            "elapsed_s": np.cumsum(records["latency_s"], dtype=float).round(5).tolist(),
            "spent_j": np.cumsum(records["energy_j"], dtype=float).round(5).tolist(),
        }
        if self._raw:
            raw.write(site.folder, unit, _raw_tables(unit, result))
        return result
