"""A training point's rows of summary.csv, runs.csv and curves.csv."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from jdtfl.engine.doubts import LOWER_BOUND, judged_mean, warning_of
from jdtfl.engine.grid import Conditions
from jdtfl.engine.stats import Interval, interval_columns
from jdtfl.engine.task import Unit
from jdtfl.settings import Settings
from jdtfl.training.milestones import LIFETIME, TARGET, lower_bounds, to_target

_SHARES = (
    "accuracy",
    "late_accuracy",
    "best_accuracy",
    "detection_rate",
    "false_alarm_rate",
    "straggler_rate",
    "selection_evenness",
    "twin_share",
)
_TOTALS = ("loss", "latency_s", "energy_j", "upload_bits", "server_energy_j")
_BATTERY_SHARES, _BATTERY_TOTALS = ("sat_out_rate",), ("energy_left_j", "flat_clients")


class RunResult(TypedDict):
    summary: dict[str, float]
    accuracy: list[float]  # these three have a value for each round
    elapsed_s: list[float]
    spent_j: list[float]
    planned_rounds: NotRequired[int]  # `with_target` adds it, so it is never stored


def with_target(result: RunResult, values: Mapping[str, Any]) -> RunResult:
    """The target is read off the stored curves, so another one needs no training."""
    if (target := values.get("target_accuracy")) is None:
        return result
    rounds = Settings(rounds=values["rounds"], dataset=values["dataset"]).resolved("rounds")
    summary = result["summary"] | to_target(result, target)
    return {**result, "summary": summary, "planned_rounds": rounds}


def _columns(
    samples: Mapping[str, Iterable[float]], factor: float, totals: Collection[str] = ()
) -> tuple[dict[str, float], dict[str, str | None]]:
    """Each sample's mean with its interval, and any doubts. All but the `totals` are shares.

    The variances are multiplied by `factor`.
    """
    row: dict[str, float] = {}
    doubts = {}
    for name, values in samples.items():
        interval, doubts[name] = judged_mean(list(filter(math.isfinite, values)), factor)
        ends = np.clip(interval, 0, math.inf if name in totals else 1).tolist()
        row |= interval_columns(name, Interval(*ends))
    return row, doubts


def summarise(results: list[RunResult], conditions: Conditions = Conditions()) -> dict[str, Any]:
    """A diverged run counts with the accuracy that it fell to, and is left out of the totals."""
    runs = [result["summary"] | {"spent_j": result["spent_j"][-1]} for result in results]
    finished = [run for run in runs if not run["diverged"]]
    row: dict[str, float] = {
        "trials": len(runs),
        "finished": len(finished),
        "diverged": len(runs) - len(finished),
    }
    has_batteries = _BATTERY_SHARES[0] in runs[0]
    totals = _TOTALS + _BATTERY_TOTALS * has_batteries
    samples = {
        name: [run.get(name, math.nan) for run in (finished if name in totals else runs)]
        for name in (*_SHARES, *_BATTERY_SHARES * has_batteries, *totals)
    }
    factor = conditions.variance_factor(len(runs))
    columns, doubts = _columns(samples, factor, totals)
    for milestone in (TARGET, LIFETIME):
        if (first := next(iter(milestone.columns))) not in runs[0]:
            continue
        bounds = lower_bounds(milestone, runs, results[0].get("planned_rounds", 0))
        own, own_doubts = _columns(bounds, factor, bounds)
        if missed := sum(math.isinf(run[first]) for run in runs):
            own |= {f"{name}_high": math.inf for name in bounds}
            own_doubts = dict.fromkeys(bounds, LOWER_BOUND)
        columns |= {milestone.missed: missed, **own}
        doubts |= own_doubts
    return {**row, **columns, "warning": warning_of(doubts)}


def run_rows(runs: Mapping[Unit, RunResult], _: Conditions) -> Iterator[dict[str, float]]:
    return ({"trial": unit.start, **result["summary"]} for unit, result in runs.items())


def smoothing_rounds(rounds: int) -> int:
    """Under attack, accuracy swings by tens of points a round, which would bury a figure."""
    return max(rounds // 20, 1)


def curve_rows(
    runs: Mapping[Unit, RunResult], conditions: Conditions = Conditions()
) -> Iterator[dict[str, Any]]:
    """Round by round over the runs. After it has diverged, a run keeps its last values."""
    results: Iterable[Any] = runs.values()
    rounds = max(len(result["accuracy"]) for result in results)

    def curves(name: str) -> np.ndarray:
        return np.array([np.pad(r[name], (0, rounds - len(r[name])), "edge") for r in results])

    accuracy, elapsed_s, spent_j = map(curves, ("accuracy", "elapsed_s", "spent_j"))
    best = np.maximum.accumulate(accuracy, axis=1)
    for n in range(rounds):
        recent = accuracy[:, max(n + 1 - smoothing_rounds(rounds), 0) : n + 1].mean(1)
        columns, doubts = _columns(
            {"accuracy": accuracy[:, n], "smoothed_accuracy": recent, "best_accuracy": best[:, n]},
            conditions.variance_factor(len(runs)),
        )
        yield {
            "round": n + 1,
            **columns,
            "elapsed_s_mean": float(elapsed_s[:, n].mean()),
            "spent_j_mean": float(spent_j[:, n].mean()),
            "warning": warning_of(doubts),
        }
