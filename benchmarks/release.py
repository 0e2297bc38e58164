"""A CPU's warm sweeps and batches beside those of a release: python -m benchmarks.release [COMMIT]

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
solve_batch = jax.jit(jax.vmap(jdtfl.solve, (0, None)))


@functools.cache
def cells_of(count):
    keys = jax.random.split(jax.random.key(0), count)
    cells = jax.vmap(jdtfl.draw, (0, None))(keys, jdtfl.Settings())
    return jdtfl.Cell(np.asarray(cells.gain), np.asarray(cells.samples))


def work(way, solver):
    """Return the number of cells, and a mean to compare. This uses the public interface alone."""
    count = CELLS[solver]
    if way in ("sweep", "compared"):
        axes, trials = (COMPARED, count) if way == "compared" else ({}, 16 * count)
        with tempfile.TemporaryDirectory() as out:
            grid = {"set": {"solver": solver}, "axes": axes}
            rows = jdtfl.run_grid(grid, trials=trials, out=out, progress=False, figures=False).rows
        return trials * len(rows), rows[0]["cost_mean"]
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
        for way, targets in TARGETS.items():
            for solver in CELLS:
                runs = {own: functools.partial(asked, own, way, solver) for own in processes}
                seconds, results = race(runs, repeats=5 if way in ("sweep", "compared") else 21)
                np.testing.assert_allclose(*results.values(), rtol=1e-4)
                cell_ns = (seconds[own] / results[own][0] * 1e9 for own in processes)
                report_time(
                    f"{way}, {solver} / {commit}", *cell_ns, "ns a cell", targets.get(solver)
                )


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        for line in sys.stdin:
            print(json.dumps(work(*json.loads(line))), flush=True)
    else:
        compare(sys.argv[1] if len(sys.argv) > 1 else "b3e8e25")
