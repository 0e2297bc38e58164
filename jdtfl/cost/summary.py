"""A cost point's row of summary.csv, from the results of its units."""

import functools
from typing import Any

from jdtfl.engine.plan import Cuts
from jdtfl.engine.stats import Moments, interval_columns, proportion
from jdtfl.engine.store import Result
from jdtfl.game.result import Status

CUTS = Cuts(first=2**15, most=2**22)

_CAUSES = (Status.RADIO, Status.CLIENT_CPU, Status.SERVER, Status.INVALID)


def merge(results: list[Result]) -> Result:
    """One result for the trials of all."""
    counts = [result["counts"] for result in results]
    moments = [result["moments"] for result in results]
    return {
        "counts": {name: sum(c[name] for c in counts) for name in counts[0]},
        "moments": {
            name: functools.reduce(Moments.merge, (Moments(*m[name]) for m in moments))
            for name in moments[0]
        },
    }


def outage_columns(outages: int, trials: int, unsolved: int) -> dict[str, float]:
    return interval_columns("outage", proportion(outages, trials, unsolved), suffix="")


def summarise(results: list[Result]) -> dict[str, Any]:
    merged = merge(results)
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
    return (
        row
        | {f"failed_{cause}": n for cause, n in causes.items()}
        | {"fell_back": counts["fell_back"]}
    )
