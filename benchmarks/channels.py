"""Reading a million links, and sweeping over them: python -m benchmarks.channels [PART...]"""

import functools
import itertools
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

import jdtfl
from benchmarks.timing import print_machine, race, report_time

ROWS, TRIALS = 1_000_000, 4_000_000
RNG = np.random.default_rng(0)
SPANS = {"lat": (48, 49, 6), "lon": (11, 12, 6), "dist": (0, 0.5, 3), "loss": (90, 135, 2)}
DRIVE = pd.DataFrame({n: RNG.uniform(a, b, ROWS).round(d) for n, (a, b, d) in SPANS.items()})
ARRAYS = {name: column.to_numpy() for name, column in DRIVE.items()}
COMMAS = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
CODE_PAGE = COMMAS | {"encoding": "cp1252"}
# Each file's writer, and the usual way to read it for one who knows its layout.
FILES = {
    "plain.csv": (functools.partial(DRIVE.to_csv, index=False), pd.read_csv),
    "utf16_commas.csv": (
        functools.partial(DRIVE.to_csv, **COMMAS),
        functools.partial(pd.read_csv, **COMMAS),
    ),
    "code_page.csv": (
        functools.partial(DRIVE.rename(columns={"lon": "Länge"}).to_csv, **CODE_PAGE),
        functools.partial(pd.read_csv, **CODE_PAGE),
    ),
    "cells.csv": (DRIVE.assign(cell=np.arange(ROWS) // 5, samples=900).to_csv, pd.read_csv),
    "drive.parquet": (DRIVE.to_parquet, pd.read_parquet),
    "drive.npz": (lambda path: np.savez_compressed(path, **ARRAYS), lambda p: dict(np.load(p))),
    "drive.mat": (lambda p: scipy.io.savemat(p, ARRAYS, do_compression=True), scipy.io.loadmat),
    "drive.xlsx": (
        functools.partial(DRIVE.to_excel, index=False),
        functools.partial(pd.read_excel, engine="calamine"),
    ),
}


def by_hand(read, path):
    """What a user would write, with the links grouped by their cell if they have one."""
    table = read(path)
    gain = 10 ** (-np.ravel(table["loss"]) / 10)
    if "cell" not in table:
        return gain
    return gain[pd.factorize(table["cell"], sort=True)[0].argsort(kind="stable")]


def reading(folder):
    for name, (write, read) in FILES.items():
        write(path := folder / name)
        seconds, found = race(
            {
                "ours": lambda path=path: jdtfl.load_channels(path, {"loss": "path_loss_db"}).links,
                "theirs": functools.partial(by_hand, read, path),
            },
            repeats=1 if name.endswith("xlsx") else 7,
        )
        np.testing.assert_allclose(found["ours"]["gain"], found["theirs"], rtol=1e-12)
        report_time(f"{name} / pandas, NumPy or SciPy", *seconds.values(), "s")


def sweeping(folder):
    """With the model's own gains, so that both sides solve cells that are alike."""
    distance_m = np.sqrt(RNG.uniform(10**2, 500**2, 5 * TRIALS))
    gain = (0.2998 / (4 * np.pi)) ** 2 * distance_m**-3.76 * RNG.exponential(size=5 * TRIALS)
    given = {"drawn": None, "a pool": gain[:ROWS], "recorded cells": gain.reshape(-1, 5)}
    loaded = {name: g if g is None else jdtfl.load_channels(g) for name, g in given.items()}
    numbers = itertools.count()

    def outage(solver, channels):
        quiet = {"out": folder / str(next(numbers)), "progress": False, "figures": False}
        grid = {"trials": TRIALS, "set": {"solver": solver}, "axes": {"deadline_s": [8, 9, 10]}}
        return jdtfl.run_grid(grid, channels=channels, **quiet)["outage"]

    for solver in ("closed_form", "dinkelbach"):
        runs = {name: functools.partial(outage, solver, own) for name, own in loaded.items()}
        seconds, found = race(runs, repeats=3)
        for name in list(runs)[1:]:
            np.testing.assert_allclose(found[name], found["drawn"], rtol=0.03)
            report_time(f"{solver} on {name} / drawn", seconds[name], seconds["drawn"], "s")


if __name__ == "__main__":
    logging.getLogger("jdtfl").setLevel(logging.ERROR)
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("reading", "sweeping"):
            globals()[part](Path(scratch))
