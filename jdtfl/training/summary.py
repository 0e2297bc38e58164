"""A training point's rows of summary.csv, runs.csv and curves.csv."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from jdtfl.engine.grid import PointContext
from jdtfl.engine.interval_warnings import LOWER_BOUND, format_warnings, mean_with_warning
from jdtfl.engine.stats import Interval, interval_columns
from jdtfl.engine.task import WorkUnit
from jdtfl.settings import Settings
from jdtfl.training.metrics import LIFETIME, TARGET, lower_bounds, to_target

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
    """The stored result of one run.

    Attributes:
        summary: Its metrics by name.
        accuracy, elapsed_s, spent_j: Its test accuracy, and its time and energy so far, after each
            round.
        planned_rounds: The rounds that it was to have. `with_target` adds this, so it is never
            stored.
    """

    summary: dict[str, float]
    accuracy: list[float]
    elapsed_s: list[float]
    spent_j: list[float]
    planned_rounds: NotRequired[int]


def with_target(result: RunResult, values: Mapping[str, Any]) -> RunResult:
    """Add what it took to reach the target. That comes from the curves, so it needs no training."""
    if (target := values.get("target_accuracy")) is None:
        return result
    rounds = Settings(rounds=values["rounds"], dataset=values["dataset"]).resolved("rounds")
    summary = result["summary"] | to_target(result, target)
    return {**result, "summary": summary, "planned_rounds": rounds}


def _columns(
    samples: Mapping[str, Iterable[float]], factor: float, totals: Collection[str] = ()
) -> tuple[dict[str, float], dict[str, str | None]]:
    """Return each sample's mean with its interval, and any warnings.

    All but the `totals` are shares from 0 to 1. The variances are multiplied by `factor`.
    """
    row: dict[str, float] = {}
    interval_warnings = {}
    for name, values in samples.items():
        interval, interval_warnings[name] = mean_with_warning(
            list(filter(math.isfinite, values)), factor
        )
        ends = np.clip(interval, 0, math.inf if name in totals else 1).tolist()
        row |= interval_columns(name, Interval(*ends))
    return row, interval_warnings


def summarise(results: list[RunResult], context: PointContext = PointContext()) -> dict[str, Any]:
    """Return a point's row of the summary.

    A diverged run counts with the accuracy that it fell to, and is left out of the totals.
    """
    runs = [result["summary"] | {"spent_j": result["spent_j"][-1]} for result in results]
    finished = [run for run in runs if not run["diverged"]]
    row: dict[str, float] = {
        "trials": len(runs),
        "finished": len(finished),
        "diverged": len(runs) - len(finished),
    }
    has_batteries = _BATTERY_SHARES[0] in runs[0]
    totals = _TOTALS + _BATTERY_TOTALS if has_batteries else _TOTALS
    shares = _SHARES + _BATTERY_SHARES if has_batteries else _SHARES
    samples = {
        name: [run.get(name, math.nan) for run in (finished if name in totals else runs)]
        for name in (*shares, *totals)
    }
    factor = context.variance_factor(len(runs))
    columns, interval_warnings = _columns(samples, factor, totals)
    for milestone in (TARGET, LIFETIME):
        if (first := next(iter(milestone.columns))) not in runs[0]:
            continue
        bounds = lower_bounds(milestone, runs, results[0].get("planned_rounds", 0))
        own, own_warnings = _columns(bounds, factor, bounds)
        if missed := sum(math.isinf(run[first]) for run in runs):
            own |= {f"{name}_high": math.inf for name in bounds}
            own_warnings = dict.fromkeys(bounds, LOWER_BOUND)
        columns |= {milestone.missed: missed, **own}
        interval_warnings |= own_warnings
    return {**row, **columns, "warning": format_warnings(interval_warnings)}


def run_rows(runs: Mapping[WorkUnit, RunResult], _: PointContext) -> Iterator[dict[str, float]]:
    """Yield a point's rows of runs.csv, one for each run."""
    return ({"trial": unit.start, **result["summary"]} for unit, result in runs.items())


def smoothing_rounds(rounds: int) -> int:
    """Return the window of the moving average.

    Under attack, accuracy swings too much to be read.
    """
    return max(rounds // 20, 1)


def curve_rows(
    runs: Mapping[WorkUnit, RunResult], context: PointContext = PointContext()
) -> Iterator[dict[str, Any]]:
    """Yield a point's rows of curves.csv, one for each round.

    A diverged run keeps its last values.
    """
    results: Iterable[Any] = runs.values()
    rounds = max(len(result["accuracy"]) for result in results)

    def curves(name: str) -> np.ndarray:
        return np.array([np.pad(r[name], (0, rounds - len(r[name])), "edge") for r in results])

    accuracy, elapsed_s, spent_j = map(curves, ("accuracy", "elapsed_s", "spent_j"))
    best = np.maximum.accumulate(accuracy, axis=1)
    for n in range(rounds):
        recent = accuracy[:, max(n + 1 - smoothing_rounds(rounds), 0) : n + 1].mean(1)
        columns, interval_warnings = _columns(
            {"accuracy": accuracy[:, n], "smoothed_accuracy": recent, "best_accuracy": best[:, n]},
            context.variance_factor(len(runs)),
        )
        yield {
            "round": n + 1,
            **columns,
            "elapsed_s_mean": float(elapsed_s[:, n].mean()),
            "spent_j_mean": float(spent_j[:, n].mean()),
            "warning": format_warnings(interval_warnings),
        }
