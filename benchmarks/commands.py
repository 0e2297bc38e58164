"""Whole commands, from the shell's side: python -m benchmarks.commands [COMMIT]

The bare sweep runs beside that of an earlier commit, by default the first release.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import print_machine, race, report_time, timed

HERE, FIRST_RELEASE, REPEATS = Path(__file__).parents[1], "8db6703", 3
# Each has the same cache as the one before it.
RUNS = {"cold cache": "first", "warm": "second", "nothing left to do": "second"}


def python(*arguments, tree, scratch, cache):
    """With byte code, as after an installation."""
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYTHON", "JDTFL"))
    }
    variables |= {
        "PYTHONPATH": str(tree),
        "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
        "MPLCONFIGDIR": str(scratch / "fonts"),
        "XDG_CACHE_HOME": str(cache),
    }
    return subprocess.check_output([sys.executable, *arguments], cwd=scratch, env=variables)


def checked_out(commit, scratch):
    subprocess.run(["git", "archive", "-o", scratch / "old.tar", commit], cwd=HERE, check=True)
    with tarfile.open(scratch / "old.tar") as archive:
        archive.extractall(scratch / "old", filter="data")
    return scratch / "old"


def bare_sweep(scratch, commit):
    trees, tables = (HERE, checked_out(commit, scratch)), {}
    seconds = np.full((len(RUNS), 2), np.inf)
    for _ in range(REPEATS + 1):  # the first also writes the byte code
        for column, tree in enumerate(trees):
            folder = Path(tempfile.mkdtemp(dir=scratch))
            for row, out in enumerate(RUNS.values()):
                command = "-m", "jdtfl.sweep", "--grid", "--quiet", "--out", folder / out
                places = {"tree": tree, "scratch": scratch, "cache": folder}
                took_s, _ = timed(lambda: python(*command, **places))  # noqa: B023
                seconds[row, column] = min(seconds[row, column], took_s)
            tables[tree] = pd.concat(map(pd.read_csv, sorted(folder.glob("second/*/summary.csv"))))
    for name in ("outage", "cost_mean"):
        np.testing.assert_allclose(*(table[name] for table in tables.values()), 1e-3, 3e-5)
    for name, pair in zip(RUNS, seconds, strict=True):
        report_time(f"--grid, {name} / {commit}", *pair, "s", 0.5)


def solve(scratch):
    places = {"tree": HERE, "scratch": scratch, "cache": scratch}
    (scratch / "clients.csv").write_bytes(python("-m", "jdtfl", "solve", "--example", **places))
    runs = {
        "ours": lambda: python("-m", "jdtfl", "solve", "clients.csv", **places),
        "jax": lambda: python("-c", "import jax", **places),
    }
    report_time("solve on the example, warm / importing JAX", *race(runs)[0].values(), "s", 1.5)


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        solve(Path(scratch))
        bare_sweep(Path(scratch), sys.argv[1] if len(sys.argv) > 1 else FIRST_RELEASE)
