"""A cost point's row of summary.csv, from the results of its units."""

from collections.abc import Mapping, Sequence
from typing import Any

from jdtfl.cost.intervals import effective_sizes, mean_of, outage_of
from jdtfl.cost.sums import UNWEIGHTED
from jdtfl.cost.tally import CAUSES, UNSOLVED, Tally, are_weighted
from jdtfl.engine.doubts import NO_SKEW, doubts_in, warning_of
from jdtfl.engine.stats import Interval, interval_columns, interval_in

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


def summarise(tallies: Sequence[Tally]) -> dict[str, Any]:
    counts = {name: sum(t["counts"][name] for t in tallies) for name in tallies[0]["counts"]}
    outages, unsolved = (sum(counts[name] for name in names) for names in (CAUSES, UNSOLVED))
    trials = counts["feasible"] + outages + unsolved
    # Work from before a measure was added has none of it.
    sizes = {
        name: sum(t["moments"][name][0] for t in tallies if name in t["moments"])
        for name in {name: None for tally in tallies for name in tally["moments"]}
    }
    doubts: dict[str, str | None] = {}
    outage, doubts["outage"] = outage_of(tallies, outages, trials, unsolved)
    row: dict[str, Any] = {
        "trials": trials,
        "feasible": counts["feasible"],
        "paired": sizes["cost_vs_proposed"],
        "unsolved": unsolved,
        **outage_columns(outage),
    }
    for name in sizes:
        interval, doubts[name] = mean_of(tallies, name)
        row |= interval_columns(name, interval)
    for name, same in UNWEIGHTED.items():
        if same in sizes and "objective" not in sizes:
            row |= interval_columns(name, interval_in(row, same))
            doubts[name] = doubts[same]
    if "cost_vs_baseline" in sizes:
        row["paired_baseline"] = sizes["cost_vs_baseline"]
    row |= {f"failed_{cause}": counts[cause] for cause in CAUSES}
    row["fell_back"] = counts["fell_back"]
    if are_weighted(tallies):
        row |= effective_sizes(tallies)
    return row | {"warning": warning_of(doubts)}
