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
    columns: Mapping[str, str]  # each with the run's column that it is at least, if it is infinite
    missed: str  # the column that counts the runs that ended first


TARGET = Milestone(
    {"rounds_to_target": "rounds", "seconds_to_target": "latency_s", "joules_to_target": "spent_j"},
    "missed_target",
)
LIFETIME = Milestone(
    {"lifetime_rounds": "least_lifetime_rounds", "lifetime_s": "least_lifetime_s"}, "none_flat"
)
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
    """Return the rounds and seconds before a client first sat out, never to work again.

    That is known once the client is flat. One that has sat out and never worked may yet turn out
    flat, so until it is asked again, only the least lifetime is known.
    """
    selected, rounds = records["selected"], len(records["selected"])
    number = np.broadcast_to(np.arange(rounds)[:, None], selected.shape)
    paid, last_paid = records["client_energy_j"] > 0, np.full(max(selected.max(), 0) + 1, -1)
    np.maximum.at(last_paid, selected[paid], number[paid])
    has_stopped = records["sat_out"] & (number > last_paid[selected])
    is_flat = np.isin(selected, selected[records["flat"]])
    least = int(number[has_stopped & (is_flat | (last_paid[selected] < 0))].min(initial=rounds))
    bounds = least, float(records["latency_s"][:least].sum(dtype=float))
    is_known = (has_stopped & is_flat & (number == least)).any()
    known = dict(zip(LIFETIME.columns, bounds if is_known else (math.inf,) * 2, strict=True))
    return known | dict(zip(LIFETIME.columns.values(), bounds, strict=True))


def lower_bounds(
    milestone: Milestone, runs: Sequence[Mapping[str, float]], planned_rounds: int
) -> dict[str, list[float]]:
    """Each run's values, or what they are at least where it ended first.

    A diverged run never reaches the target, and must not look quick for having stopped early.
    """

    def least(run: Mapping[str, float], name: str) -> float:
        # Of a run whose least lifetime was not stored, no more is known than 0.
        return run.get(name, 0) * (planned_rounds / run["rounds"] if milestone is TARGET else 1)

    return {
        name: [run[name] if math.isfinite(run[name]) else least(run, bound) for run in runs]
        for name, bound in milestone.columns.items()
    }
