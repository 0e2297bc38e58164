"""Why an interval may cover less than it claims, as a table's `warning` column says it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jdtfl.engine.stats import Interval, Moments

Judged = tuple[Interval, str | None]  # with the reason to doubt it, if there is one

FEW_VALUES, FEW_OUTAGES, NO_SKEW = "few values", "few effective outages", "skew unknown"
# No doubt about the coverage: some values are only known to lie beyond those that were counted.
LOWER_BOUND = "lower bound"
ADVICE = {
    FEW_VALUES: "run more trials",
    FEW_OUTAGES: "the weights are uneven, so the outage may be far larger; run more trials",
    NO_SKEW: "this work was stored without its skew; top it up with more trials",
}

_LEAST_VALUES = 50


def judged_mean(values: Sequence[float] | np.ndarray) -> Judged:
    """Hall's interval. From few values it is Student's, since their skew is mostly noise."""
    estimate = Moments.of(values).estimate()
    if len(values) < _LEAST_VALUES:
        estimate = estimate._replace(skew=0)
    if len(values) < 2:
        return estimate.interval(), None
    # Values that pile up on one number, such as an accuracy of 100%, say nothing of the others.
    telling = len(values) + 1 - np.unique(values, return_counts=True)[1].max()
    return estimate.interval(), FEW_VALUES if telling < _LEAST_VALUES else None


def warning_of(doubts: Mapping[str, str | None]) -> str:
    """From the reason for each column, as in "few values: energy_j cost; skew unknown: loss"."""
    reasons = dict.fromkeys(filter(None, doubts.values()))
    return "; ".join(
        f"{reason}: {' '.join(name for name, own in doubts.items() if own == reason)}"
        for reason in reasons
    )


def doubts_in(row: Mapping[str, Any]) -> dict[str, str]:
    """What `warning_of` put into the row. Tables of format 1 have no such column."""
    parts = (part.partition(": ") for part in row.get("warning", "").split("; "))
    return {name: reason for reason, _, names in parts for name in names.split()}
