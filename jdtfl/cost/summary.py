"""A cost point's row of summary.csv, from the results of its units."""

import collections
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jdtfl.cost.comparisons import COMMON, LEAST_COMMON
from jdtfl.cost.intervals import effective_sizes, mean_of, outage_of
from jdtfl.cost.sums import UNWEIGHTED
from jdtfl.cost.tally import CAUSES, NOT_CONVERGED, NOT_FOUND, Tally, are_weighted
from jdtfl.engine.doubts import NO_SKEW, TOO_FEW, Judged, doubts_in, warning_of
from jdtfl.engine.grid import Conditions
from jdtfl.engine.stats import Interval, interval_columns
from jdtfl.game.result import Status

Row = Mapping[str, Any]


def outages_in(row: Row) -> int:
    return row["trials"] - row["feasible"] - row["unsolved"]


def telling_outages(row: Row) -> float:
    """As many as random trials would have seen, for this precision."""
    return row.get("effective_outages", outages_in(row))


def trusts(row: Row, name: str) -> bool:
    """Work that was stored without its skew stops where it always did."""
    return doubts_in(row).get(name) in (None, NO_SKEW)


def has_own_objective(rows: Sequence[Row]) -> bool:
    """False where the objective's columns only repeat the energy's."""
    return any("objective_vs_proposed_mean" in row for row in rows)


def outage_columns(interval: Interval) -> dict[str, float]:
    return interval_columns("outage", interval, suffix="")


def _means(
    tallies: Sequence[Tally], variance_factor: float
) -> tuple[dict[str, int], dict[str, Judged]]:
    """Each measure's number of cells, and its mean."""
    # Work from before a measure was added has none of it.
    sizes = {
        name: sum(t["moments"][name][0] for t in tallies if name in t["moments"])
        for name in {name: None for tally in tallies for name in tally["moments"]}
    }
    means = {name: mean_of(tallies, name, variance_factor) for name in sizes}
    if "objective" not in sizes:
        means |= {name: means[same] for name, same in UNWEIGHTED.items() if same in sizes}
    return sizes, means


def _counts(tallies: Sequence[Tally]) -> tuple[dict[str, int], int]:
    """The number of trials by status, and in all."""
    counts = collections.Counter[str]()
    for tally in tallies:
        counts.update(tally["counts"])
    return counts, sum(counts[status.name.lower()] for status in Status)


def _common_means(measures: Iterable[str], conditions: Conditions) -> tuple[int, dict[str, Judged]]:
    """An interrupted comparison may have no results yet."""
    tallies = conditions.common or []
    sizes, means = _means(tallies, conditions.variance_factor(_counts(tallies)[1]))
    unknown: Judged = Interval(math.nan, math.nan, math.nan), None
    means = {f"{name}_{COMMON}": means.get(name, unknown) for name in measures}
    if (count := sizes.get("cost", 0)) < LEAST_COMMON:
        means = {name: (interval, TOO_FEW) for name, (interval, _) in means.items()}
    return count, means


def summarise(tallies: Sequence[Tally], conditions: Conditions = Conditions()) -> dict[str, Any]:
    counts, trials = _counts(tallies)
    sizes, means = _means(tallies, conditions.variance_factor(trials))
    row: dict[str, Any] = {
        "trials": trials,
        "feasible": counts["feasible"],
        "paired": sizes["cost_vs_proposed"],
        "unsolved": counts[NOT_CONVERGED],
        **outage_columns(outage_of(tallies, counts, conditions)),
    }
    for name, (interval, _) in means.items():
        row |= interval_columns(name, interval)
    if "cost_vs_baseline" in sizes:
        row["paired_baseline"] = sizes["cost_vs_baseline"]
    if conditions.common is not None:
        row[COMMON], common = _common_means(means, conditions)
        for name, (interval, _) in common.items():
            row |= interval_columns(name, interval)
        means |= common
    row |= {f"failed_{cause}": counts[cause] for cause in (*CAUSES, NOT_FOUND)}
    row["fell_back"] = counts["fell_back"]
    if are_weighted(tallies):
        row |= effective_sizes(tallies)
    doubts = {name: doubt for name, (_, doubt) in means.items()}
    return row | {"warning": warning_of(doubts)}
