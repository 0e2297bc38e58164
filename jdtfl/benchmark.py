"""Timing this device, and comparing its answers with a CPU's.

As a program, this is the CPU's side: it measures the named parts into a file.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.cost.summary import summarise
from jdtfl.cost.task import CostTask
from jdtfl.data.dataset import dataset_from
from jdtfl.engine import devices
from jdtfl.engine.grid import grid_from
from jdtfl.engine.task import Site, Unit
from jdtfl.game.cell import draw
from jdtfl.game.solve import solve
from jdtfl.grids.sources import KINDS
from jdtfl.numerics.platforms import accelerated, on_cpu
from jdtfl.settings import Settings
from jdtfl.settings.needs import require
from jdtfl.threads import for_each

PARTS = ("closed_form", "dinkelbach", "optimal", "training")

_CHECKED_CELLS = 2**16
_LEAST_S, _REPEATS = 0.5, 3
_MOST_RUNS = 64
# Rounding may tip a cell on the border, or swap two clients of nearly equal gain.
_MOST_DIFFERING_SHARE = 1e-3
# By default, accelerators multiply a network's matrices at reduced precision.
_TOLERANCES = {"loss": 0.05}
_USUAL_TOLERANCE = 1e-3


class Measured(NamedTuple):
    work: str
    unit: str
    compile_s: float  # the first call, with its work
    per_s: float
    answers: dict[str, list[float]]


def _timed(call: Callable[[], Any], items: int, threads: int = 1) -> tuple[float, float, Any]:
    """The seconds of a first call, the median rate of later ones, and what the first returned."""

    def seconds(calls: int) -> float:
        began = time.perf_counter()
        for_each(lambda _: jax.block_until_ready(call()), range(calls), threads)
        return time.perf_counter() - began

    began, first = time.perf_counter(), jax.block_until_ready(call())
    first_s, calls = time.perf_counter() - began, threads
    while (took_s := seconds(calls)) < _LEAST_S:
        calls *= 2
    times_s = [took_s, *(seconds(calls) for _ in range(_REPEATS - 1))]
    return first_s, calls * items / float(np.median(times_s)), first


def _sweep(solver: str) -> Measured:
    cells = 2**18 if on_cpu() else 2**22 * jax.local_device_count()
    grid = grid_from({"trials": 2**32, "set": {"solver": solver}}, "benchmark", KINDS)
    # A CPU that plays an accelerator has no memory of its own to size chunks by.
    task = CostTask(grid, grid.points(), _CHECKED_CELLS if on_cpu() and accelerated() else None)
    site = Site(Path(), threading.Event())

    def first(trials: int) -> Any:
        return task.compute([Unit(task.ids[0], 0, trials)], site)

    compile_s, per_s, _ = _timed(lambda: first(cells), cells, task.threads)
    row = summarise(first(_CHECKED_CELLS))
    answers = {name: [row[name]] for name in ("feasible", "energy_j_mean", "cost_mean")}
    return Measured(f"sweep, {solver}", "cells", compile_s, per_s, answers)


def _vmap(solver: str) -> Measured:
    cells = _CHECKED_CELLS if on_cpu() else 4 * _CHECKED_CELLS
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(cells))
    settings = Settings(solver=solver)

    @jax.jit
    def outcomes(keys: jax.Array, settings: Settings) -> dict[str, jax.Array]:
        solved = jax.vmap(lambda key: solve(draw(key, settings), settings))(keys)
        return {"status": solved.status, "energy_j": solved.energy_j, "cost": solved.cost}

    compile_s, per_s, found = _timed(lambda: outcomes(keys, settings), cells)
    answers = {name: np.asarray(a)[:_CHECKED_CELLS].tolist() for name, a in found.items()}
    return Measured(f"jit(vmap(solve)), {solver}", "cells", compile_s, per_s, answers)


def _training() -> Iterator[Measured]:
    """The default run, on made-up images of MNIST's shape, so that nothing is downloaded."""
    require("training")
    from jdtfl.training.rounds import Rounds, fitting_runs  # Flax takes a second to import
    from jdtfl.training.trainer import Trainer

    rng = np.random.default_rng(0)
    labels, shapes = rng.integers(0, 10, 42_000), rng.integers(0, 16, (10, 28, 28), np.uint8)
    images = shapes[labels] + rng.integers(0, 240, (len(labels), 28, 28), np.uint8)
    data = dataset_from(images[10_000:], labels[10_000:], images[:10_000], labels[:10_000])
    data = jax.device_put(data, jax.local_devices()[0])
    trainer = Trainer(Settings(), 0, data, "")
    together = min(fitting_runs(trainer, data), 4 if on_cpu() else _MOST_RUNS)
    for work, runs, threads in (
        ("one run", 1, 1),
        ("a grid of runs", together, 1 if accelerated() else devices.threads()),
    ):
        worlds = [trainer.world(trial) for trial in range(runs)]
        states = [trainer.first_state(world, data) for world in worlds]
        rounds = Rounds([trainer.round_settings] * runs, worlds, states, data)
        compile_s, per_s, (_, rows) = _timed(rounds.following, runs, threads)
        names = ("selected", "energy_j", "loss")
        answers = {name: np.ravel(rows[0][name]).tolist() for name in names}
        yield Measured(f"training, {work}", "rounds", compile_s, per_s, answers)


def measure(parts: Sequence[str]) -> Iterator[Measured]:
    for part in parts:
        yield from _training() if part == "training" else (way(part) for way in (_sweep, _vmap))


def measure_on_cpu(parts: Sequence[str]) -> list[Measured]:
    """In a process of its own, since JAX may have been started without a CPU."""
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JDTFL_TUNE_FOR": "cpu"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "measured.json")
        subprocess.run([sys.executable, "-m", __name__, path, *parts], env=variables, check=True)
        return [Measured(*fields) for fields in json.loads(path.read_bytes())]


def disagreements(found: Measured, expected: Measured) -> list[str]:
    """The answers that differ by more than rounding explains."""
    differing = []
    for name, values in found.answers.items():
        tolerance = _TOLERANCES.get(name, _USUAL_TOLERANCE)
        wrong = ~np.isclose(values, expected.answers[name], rtol=tolerance, atol=0)
        if wrong.mean() > _MOST_DIFFERING_SHARE:
            differing.append(name + f" in {wrong.mean():.1%}" * (len(values) > 1))
    return differing


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(list(measure(sys.argv[2:]))), "utf-8")
