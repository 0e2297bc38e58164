"""A training point's rows of summary.csv, runs.csv and curves.csv."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypedDict

import numpy as np

from jdtfl.engine.stats import Interval, Moments, interval_columns
from jdtfl.engine.task import Unit

_SHARES = (
    "accuracy",
    "late_accuracy",
    "best_accuracy",
    "detection_rate",
    "false_alarm_rate",
    "straggler_rate",
    "selection_evenness",
)
_TOTALS = ("loss", "latency_s", "energy_j")


class RunResult(TypedDict):
    summary: dict[str, float]
    accuracy: list[float]  # these three have a value for each round
    elapsed_s: list[float]
    spent_j: list[float]


def _interval(values: Iterable[float], most: float = math.inf) -> Interval:
    interval = Moments.of(value for value in values if math.isfinite(value)).interval()
    return Interval(*np.clip(interval, 0, most).tolist())


def summarise(results: list[RunResult]) -> dict[str, float]:
    """A diverged run counts with the accuracy that it fell to, and is left out of the totals."""
    runs = [result["summary"] for result in results]
    finished = [run for run in runs if not run["diverged"]]
    row: dict[str, float] = {
        "trials": len(runs),
        "finished": len(finished),
        "diverged": len(runs) - len(finished),
    }
    for name in _SHARES:
        row |= interval_columns(name, _interval((run.get(name, math.nan) for run in runs), most=1))
    for name in _TOTALS:
        row |= interval_columns(name, _interval(run.get(name, math.nan) for run in finished))
    return row


def run_rows(runs: Mapping[Unit, RunResult]) -> Iterator[dict[str, float]]:
    return ({"trial": unit.start, **result["summary"]} for unit, result in runs.items())


def smoothing_rounds(rounds: int) -> int:
    """Under attack, accuracy swings by tens of points a round, which would bury a figure."""
    return max(rounds // 20, 1)


def curve_rows(runs: Mapping[Unit, RunResult]) -> Iterator[dict[str, float]]:
    """Round by round over the runs. After it has diverged, a run keeps its last values."""
    results: Iterable[Any] = runs.values()
    rounds = max(len(result["accuracy"]) for result in results)

    def curves(name: str) -> np.ndarray:
        return np.array([np.pad(r[name], (0, rounds - len(r[name])), "edge") for r in results])

    accuracy, elapsed_s, spent_j = map(curves, ("accuracy", "elapsed_s", "spent_j"))
    best = np.maximum.accumulate(accuracy, axis=1)
    for n in range(rounds):
        recent = accuracy[:, max(n + 1 - smoothing_rounds(rounds), 0) : n + 1].mean(1)
        yield {
            "round": n + 1,
            **interval_columns("accuracy", _interval(accuracy[:, n], most=1)),
            **interval_columns("smoothed_accuracy", _interval(recent, most=1)),
            **interval_columns("best_accuracy", _interval(best[:, n], most=1)),
            "elapsed_s_mean": float(elapsed_s[:, n].mean()),
            "spent_j_mean": float(spent_j[:, n].mean()),
        }
