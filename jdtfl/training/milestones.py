"""What it takes to reach the target accuracy, and how long the batteries last.

A run that ends first has infinity here, which no mean can drop unnoticed, as it would a NaN.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

# In float32, 9,000 right out of 10,000 is below 0.9.
_ROUNDING = 2e-7


class Milestone(NamedTuple):
    columns: Mapping[str, str]  # each with the run's total that it is a part of
    missed: str  # the column that counts the runs that ended first


TARGET = Milestone(
    {
        "rounds_to_target": "rounds",
        "seconds_to_target": "latency_s",
        "joules_to_target": "energy_j",
    },
    "missed_target",
)
LIFETIME = Milestone({"lifetime_rounds": "rounds", "lifetime_s": "latency_s"}, "none_flat")
MISSED = {name: each.missed for each in (TARGET, LIFETIME) for name in each.columns}


def to_target(curves: Mapping[str, Any], target: float | None) -> dict[str, float]:
    """Up to and with the first round whose test accuracy is at least `target`."""
    if target is None:
        return {}
    (reached,) = np.nonzero(np.asarray(curves["accuracy"], float) >= target - _ROUNDING)
    if not len(reached):
        return dict.fromkeys(TARGET.columns, math.inf)
    at = int(reached[0])
    found = at + 1, float(curves["elapsed_s"][at]), float(curves["spent_j"][at])
    return dict(zip(TARGET.columns, found, strict=True))


def lifetime(records: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Up to the first round that a client sat out, never to work again, as it turned out flat."""
    selected, rounds = records["selected"], len(records["selected"])
    number = np.broadcast_to(np.arange(rounds)[:, None], selected.shape)
    paid, last_paid = records["client_energy_j"] > 0, np.full(selected.max() + 1, -1)
    np.maximum.at(last_paid, selected[paid], number[paid])
    is_final = np.isin(selected, selected[records["flat"]]) & (number > last_paid[selected])
    if not len(ends := number[records["sat_out"] & is_final]):
        return dict.fromkeys(LIFETIME.columns, math.inf)
    seconds = float(records["latency_s"][: ends.min()].sum(dtype=float))
    return {"lifetime_rounds": int(ends.min()), "lifetime_s": seconds}


def lower_bounds(
    milestone: Milestone, runs: Sequence[Mapping[str, float]], planned_rounds: int
) -> dict[str, list[float]]:
    """Each run's values, with its totals where it ended first.

    A diverged run never reaches the target, and must not look quick for having stopped early.
    """

    def total(run: Mapping[str, float], name: str) -> float:
        return run[name] * (planned_rounds / run["rounds"] if milestone is TARGET else 1)

    return {
        name: [run[name] if math.isfinite(run[name]) else total(run, whole) for run in runs]
        for name, whole in milestone.columns.items()
    }
