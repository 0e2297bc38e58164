"""A CPU's warm work beside that of a release: python -m benchmarks.release [COMMIT]

Each version stays in a process of its own, and they take turns.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jdtfl

# For each way to solve, the most that each solver may take of the release's time.
TARGETS = {
    "sweep": {"closed_form": 1.25, "dinkelbach": 1.1, "optimal": 1.25},
    "compared": {},
    "jit(vmap(solve))": dict.fromkeys(("closed_form", "dinkelbach", "optimal"), 1.5),
    "solve_many": dict.fromkeys(("closed_form", "dinkelbach", "optimal"), 1.1),
}
CELLS = {"closed_form": 2**20, "dinkelbach": 2**20, "optimal": 2**16}
COMPARED = {"model_bits": [5e5, 1e6, 2e6], "scheme": ["proposed", "no_twin", "oma", "random"]}
# Each takes another way through the simulator than the defaults do.
OPTIONS = {
    "oma": ("closed_form", {"set": {"scheme": "oma"}}),
    "ten clients": ("closed_form", {"set": {"selected": 10}}),
    "rician with shadowing": ("closed_form", {"set": {"fading": "rician", "shadowing_db": 4}}),
    "sobol": ("closed_form", {"sampling": "sobol"}),
    "rare": ("closed_form", {"sampling": "rare"}),
    "fdma": ("optimal", {"set": {"scheme": "fdma"}}),
    "tdma": ("optimal", {"set": {"scheme": "tdma"}}),
    "imperfect SIC": ("optimal", {"set": {"sic_residual": 0.01}}),
    "weights": ("optimal", {"set": {"latency_weight": 1, "timing": "common"}}),
}
ROUNDS = 40
solve_batch = jax.jit(jax.vmap(jdtfl.solve, (0, None)))


@functools.cache
def cells_of(count):
    keys = jax.random.split(jax.random.key(0), count)
    cells = jax.vmap(jdtfl.draw, (0, None))(keys, jdtfl.Settings())
    return jdtfl.Cell(np.asarray(cells.gain), np.asarray(cells.samples))


@functools.cache
def made_up_data():
    """Of MNIST's shape."""
    rng = np.random.default_rng(0)
    images, labels = rng.integers(0, 256, (70_000, 28, 28), np.uint8), rng.integers(0, 10, 70_000)
    arrays = images[:60_000], labels[:60_000], images[60_000:], labels[60_000:]
    return jdtfl.load_data("custom", arrays)


def swept(solver, trials, grid):
    grid = grid | {"set": {"solver": solver, **grid.get("set", {})}}
    with tempfile.TemporaryDirectory() as out:
        rows = jdtfl.run_grid(grid, trials=trials, out=out, progress=False, figures=False).rows
    return trials * len(rows), rows[0]["cost_mean"]


def trained():
    """Return the number of rounds, and the first one's energy."""
    with tempfile.TemporaryDirectory() as out:
        run = jdtfl.train(
            jdtfl.Settings(dataset="custom", rounds=ROUNDS),
            made_up_data(),
            out=out,
            progress=False,
            figures=False,
        )
    return ROUNDS, float(run["energy_j"][0])


def work(way, solver):
    """Return the number of cells, and a mean to compare. This uses the public interface alone."""
    count = CELLS[solver]
    if way == "training":
        return trained()
    if way == "compared":
        return swept(solver, count, {"axes": COMPARED})
    if way == "sweep" or way in OPTIONS:
        return swept(solver, 16 * count, OPTIONS[way][1] if way in OPTIONS else {})
    solve = jdtfl.solve_many if way == "solve_many" else solve_batch
    solved = jax.block_until_ready(solve(cells_of(count), jdtfl.Settings(solver=solver)))
    return count, float(np.asarray(solved.energy_j)[:1000].mean())


def asked(process, *job):
    print(json.dumps(job), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compare(commit):
    from benchmarks.commands import HERE, checked_out
    from benchmarks.timing import print_machine, race, report_time

    print_machine()
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:

        def started(tree):
            variables = os.environ | {"PYTHONPATH": str(tree), "JDTFL_CACHE": scratch}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            command = [sys.executable, "-P", __file__, "--serve"]
            return stack.enter_context(subprocess.Popen(command, env=variables, **pipes))

        processes = [started(tree) for tree in (HERE, checked_out(commit, Path(scratch)))]
        jobs = [(way, solver) for way in TARGETS for solver in CELLS]
        jobs += [(way, solver) for way, (solver, _) in OPTIONS.items()]
        for way, solver in [*jobs, ("training", "dinkelbach")]:
            runs = {own: functools.partial(asked, own, way, solver) for own in processes}
            seconds, results = race(runs, repeats=21 if "solve" in way else 5)
            np.testing.assert_allclose(*results.values(), rtol=1e-4)
            unit, scale = ("ms a round", 1e3) if way == "training" else ("ns a cell", 1e9)
            times = (seconds[own] / results[own][0] * scale for own in processes)
            target = TARGETS.get(way, {}).get(solver)
            report_time(f"{way}, {solver} / {commit}", *times, unit, target)


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        for line in sys.stdin:
            print(json.dumps(work(*json.loads(line))), flush=True)
    else:
        compare(sys.argv[1] if len(sys.argv) > 1 else "b3e8e25")
