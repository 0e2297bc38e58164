"""Why an interval may cover less than it claims, as a table's `warning` column says it."""

from collections.abc import Mapping
from typing import Any

from jdtfl.engine.stats import Interval

Judged = tuple[Interval, str | None]  # with the reason to doubt it, if there is one

FEW_VALUES, FEW_OUTAGES, NO_SKEW = "few values", "few effective outages", "skew unknown"
ADVICE = {
    FEW_VALUES: "run more trials",
    FEW_OUTAGES: "the weights are uneven, so the outage may be far larger; run more trials",
    NO_SKEW: "this work was stored without its skew; top it up with more trials",
}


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
