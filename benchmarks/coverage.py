"""How often the 95% intervals hold the truth: python -m benchmarks.coverage [CASE ...]

The truth is a quadrature for one client, and otherwise all repeats of a case together. Exits with 1
if an interval without a warning covers less than 93%.
"""

import multiprocessing
import sys
import tempfile
from typing import NamedTuple

import numpy as np

import jdtfl
from benchmarks.repeats import Repeats
from benchmarks.timing import print_machine
from jdtfl.cost.kind import COST
from jdtfl.cost.sampling import SAMPLINGS
from jdtfl.cost.summary import summarise
from jdtfl.engine.doubts import doubts_in
from jdtfl.engine.stats import interval_in
from jdtfl.engine.stopping import StopRule
from jdtfl.threads import cores
from jdtfl.training import summary as training
from tests.cost import one_client
from tests.helpers import TOY, toy_data

REPEATS, TARGET = 2000, 0.93
# Fewer intervals than this say too little about their coverage.
LEAST_COUNTED = 200
SHORT, LONG = (100, 1000, 8192), (100, 1000, 8192, 2**15, 2**16, 2**17)
RUNS, POOLED_RUNS = (3, 10, 60, 200), 1500


class Case(NamedTuple):
    settings: dict
    sizes: tuple = SHORT
    baseline: dict | None = None
    samplings: tuple = SAMPLINGS


TINY = {"radius_m": 20, "min_distance_m": 1, "power_min_w": 0, "power_max_w": 1}
STEADY = {"radius_m": 50, "power_min_w": 0}
CASES = {
    "one_client": Case({"selected": 1}, LONG),
    "one_client_tiny_cell": Case({"selected": 1, **TINY}, LONG),
    "defaults": Case({}, LONG),
    "oma": Case({"scheme": "oma"}, baseline={"deadline_s": 12}),
    "against_the_optimum": Case({}, baseline={"solver": "optimal"}),
    "small_cell": Case({"scheme": "oma", "radius_m": 150}, baseline={"power_max_w": 0.2}),
    "equal_data": Case({"radius_m": 100, "samples_min": 1000, "samples_max": 1000}),
    "tiny_cell": Case({"scheme": "oma", "model_bits": 5e6, **TINY}, LONG),
    "rare_fallbacks": Case({"model_bits": 3e6, **TINY}),
    "tight_deadline": Case({"scheme": "oma", "deadline_s": 3}),
    "many_clients": Case({"scheme": "no_twin", "selected": 20, "radius_m": 300}),
    "random_scheme": Case({"scheme": "random"}),
    "rician_shadowed": Case({"fading": "rician", "rician_k": 10, "shadowing_db": 4}),
    # Outages near 1e-7 that take bad luck for all clients at once.
    "joint_outage": Case(
        {"fading": "none", "bandwidth_hz": 1e5, "noise_dbm_per_hz": -139.6, **STEADY},
        LONG,
        samplings=("rare",),
    ),
}
TRAINING = {
    "clean": {},
    "attacked": {"poisoners": 0.3, "partition": "non_iid", "labels_per_client": 2},
    "undefended": {"poisoners": 0.3, "defence": "none"},
}


class Coverage(NamedTuple):
    kind: str
    case: str
    column: str
    size: str
    trusted: np.ndarray  # for each repeat
    covers: np.ndarray


def columns_of(row):
    return [name.removesuffix("_low") for name in row if name.endswith("_low")]


def coverage(rows, column, truth):
    """Of the intervals that exist: whether each has no warning, and whether it holds the truth."""
    rows = [row for row in rows if np.isfinite(row[f"{column}_low"])]
    trusted = [column not in doubts_in(row) for row in rows]
    covers = [row[f"{column}_low"] <= truth <= row[f"{column}_high"] for row in rows]
    return np.array(trusted, bool), np.array(covers, bool)


def stopped(checks, column):
    """The row at which a rule stops each repeat. Half are narrow enough at the second check."""
    intervals = np.array([interval_in(row, column) for row in checks[1]])
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.median((intervals[:, 2] - intervals[:, 1]) / np.abs(intervals[:, 0]))
    rule = StopRule(column, relative_width=float(share))
    return [
        next((row for row in rows if rule.reason(row, COST.stops)), rows[-1])
        for rows in zip(*checks, strict=True)
    ]


def cost_coverage(name, case):
    rows, wholes = {}, []
    for sampling in case.samplings:
        settings = {"solver": "closed_form", **case.settings}
        point = Repeats(sampling, settings, case.baseline, chunk=1024)
        tallies = [point.tallies(repeat, *case.sizes) for repeat in range(REPEATS)]
        rows[sampling] = [
            [summarise(own[: n + 1]) for own in tallies] for n in range(len(case.sizes))
        ]
        wholes.append(summarise([tally for own in tallies for tally in own]))
    truth = {
        column: min((interval_in(row, column) for row in wholes), key=lambda i: i.half).mean
        for column in columns_of(wholes[0])
    }
    if point.settings.selected == 1:
        truth |= one_client.means(point.settings) | {"outage": one_client.outage(point.settings)}
    if point.settings.scheme == "proposed":
        del truth["cost_vs_proposed"]
    for sampling, by_size in rows.items():
        for column, value in truth.items():
            kind = f"{sampling}, {'outage' if column == 'outage' else 'means'}"
            for size, own in zip(case.sizes, by_size, strict=True):
                yield Coverage(kind, name, column, f"{size:,}", *coverage(own, column, value))
            if case.sizes == LONG and column in COST.stops.metrics:
                own = stopped(by_size[-3:], column)
                yield Coverage(kind, name, column, "stopped", *coverage(own, column, value))


def training_coverage():
    """Each repeat draws its runs from a pool, whose mean is the truth. The data is synthetic."""
    grid = {"task": "train", "trials": POOLED_RUNS, "set": TOY, "variants": TRAINING}
    with tempfile.TemporaryDirectory() as out:
        runs = jdtfl.run_grid(grid, data=toy_data(), out=out, progress=False, figures=False).runs
    rng = np.random.default_rng(0)
    for name in TRAINING:
        pool = [{"summary": run} for run in runs.rows if run["variant"] == name]
        whole = training.summarise(pool)
        for size in RUNS:
            rows = [training.summarise(rng.choice(pool, size)) for _ in range(REPEATS)]
            for column in columns_of(whole):
                found = coverage(rows, column, whole[f"{column}_mean"])
                yield Coverage("training", name, column, f"{size} runs", *found)


def share_covered(found):
    return found.covers[found.trusted].mean()


def report(found):
    """Returns whether the target is met."""
    counted = [each for each in found if each.trusted.sum() >= LEAST_COUNTED]
    print(f"\n{'':15}{'size':>10}{'warned':>8}{'cover':>7} | no warning: least, median, where")
    for kind, size in dict.fromkeys((each.kind, each.size) for each in found):
        group = [each for each in found if (each.kind, each.size) == (kind, size)]
        trusted, covers = map(np.concatenate, zip(*(each[-2:] for each in group), strict=True))
        line = f"{kind:15}{size:>10}{1 - trusted.mean():8.0%}"
        line += " " * 7 if trusted.all() else f"{covers[~trusted].mean():7.0%}"
        if group := [each for each in group if each.trusted.sum() >= LEAST_COUNTED]:
            least, median = min(group, key=share_covered), np.median([*map(share_covered, group)])
            line += f" | {share_covered(least):6.1%}{median:7.1%}  {least.column} in {least.case}"
        print(line)
    short = [each for each in counted if share_covered(each) < TARGET]
    for each in short:
        print(f"MISSED: {', '.join(each[:4])}: {share_covered(each):.1%} of {each.trusted.sum()}")
    print(f"\n{len(counted) - len(short)} of {len(counted)} cover {TARGET:.0%} or more")
    return not short


def coverage_of(name):
    return list(training_coverage() if name == "training" else cost_coverage(name, CASES[name]))


if __name__ == "__main__":
    print_machine()
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        results = pool.imap(coverage_of, sys.argv[1:] or ("training", *CASES))
        sys.exit(not report([each for found in results for each in found]))
