"""A cost point's row of summary.csv, from the results of its units."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jdtfl.engine.stats import Moments, interval_columns, proportion
from jdtfl.game.result import Status

_CAUSES = (Status.RADIO, Status.CLIENT_CPU, Status.SERVER, Status.INVALID)


class Tally(TypedDict):
    counts: dict[str, int]  # of each status, and of the cells that fell back
    moments: dict[str, Moments]  # of each measure


def merge(tallies: Sequence[Tally]) -> Tally:
    """One tally for the trials of all. Work from before a measure was added has none of it."""
    counts, moments = [t["counts"] for t in tallies], [t["moments"] for t in tallies]
    return {
        "counts": {name: sum(c[name] for c in counts) for name in counts[0]},
        "moments": {
            name: functools.reduce(Moments.merge, (Moments(*m[name]) for m in moments if name in m))
            for name in {name: None for m in moments for name in m}
        },
    }


def outages_in(row: Mapping[str, Any]) -> int:
    return row["trials"] - row["feasible"] - row["unsolved"]


def outage_columns(outages: int, trials: int, unsolved: int) -> dict[str, float]:
    return interval_columns("outage", proportion(outages, trials, unsolved), suffix="")


def summarise(tallies: Sequence[Tally]) -> dict[str, float]:
    merged = merge(tallies)
    counts, moments = merged["counts"], merged["moments"]
    causes = {cause.name.lower(): counts[cause.name.lower()] for cause in _CAUSES}
    outages, unsolved = sum(causes.values()), counts["not_found"] + counts["not_converged"]
    trials = counts["feasible"] + outages + unsolved
    row = {
        "trials": trials,
        "feasible": counts["feasible"],
        "paired": moments["cost_vs_proposed"].size,
        "unsolved": unsolved,
        **outage_columns(outages, trials, unsolved),
    }
    for name, sample in moments.items():
        row |= interval_columns(name, sample.interval())
    if "cost_vs_baseline" in moments:
        row["paired_baseline"] = moments["cost_vs_baseline"].size
    row |= {f"failed_{cause}": n for cause, n in causes.items()}
    return row | {"fell_back": counts["fell_back"]}
