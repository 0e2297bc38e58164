"""Why an interval may cover less than it claims, as a table's `warning` column says it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jdtfl.engine.stats import Interval, Moments, interval_in

Judged = tuple[Interval, str | None]  # with the reason to doubt it, if there is one

FEW_VALUES, NO_SKEW = "few values", "skew unknown"
# No doubt about the coverage: some values are only known to lie beyond those that were counted.
LOWER_BOUND = "lower bound"
# With either of these, figures and tables leave a mean out.
TOO_FEW, NOT_COMPARABLE = WITHOUT_MEAN = "too few common cells", "not comparable"

_LEAST_VALUES = 50


def advice_on(reason: str) -> str:
    if reason == NO_SKEW:
        return "this work was stored without its skew; top it up with more trials"
    return "run more trials"


def judged_mean(values: Sequence[float] | np.ndarray, variance_factor: float = 1) -> Judged:
    """Hall's interval. From few values it is Student's, since their skew is mostly noise."""
    estimate = Moments.of(values).estimate()
    estimate = estimate._replace(error=estimate.error * math.sqrt(variance_factor))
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


def shown_interval(row: Mapping[str, Any], name: str, factor: float = 1) -> Interval:
    """A column's interval for a figure, which has none where its mean is left out."""
    is_hidden = doubts_in(row).get(name) in WITHOUT_MEAN
    return interval_in(row, name, math.nan if is_hidden else factor)
