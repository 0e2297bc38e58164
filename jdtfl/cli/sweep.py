"""sweep: Run a grid of settings over random cells or training seeds."""

import argparse
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jdtfl.cli import options
from jdtfl.cli.printing import TRAINING_COSTS, print_doubts, print_table, with_interval
from jdtfl.cost.summary import has_own_objective
from jdtfl.engine import hosts
from jdtfl.engine.folder import values_at_points
from jdtfl.grids.results import Results
from jdtfl.grids.run import run_grid
from jdtfl.grids.sources import KINDS, presets
from jdtfl.settings.schema import parse_assignments
from jdtfl.training.metrics import LATE_ROUNDS
from jdtfl.training.milestones import LIFETIME, TARGET

_MOST_PRINTED_ROWS = 200
_LEAST_PERCENTAGE = 1e-3  # smaller outages are printed as probabilities
_MILESTONES = {
    TARGET.missed: {name.replace("_", " "): name for name in TARGET.columns},
    LIFETIME.missed: {
        "energy left J": "energy_left_j",
        "lifetime, rounds": "lifetime_rounds",
        "lifetime s": "lifetime_s",
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    named = ", ".join(name for name in presets() if "/" not in name)
    parser.add_argument(
        "--grid",
        nargs="?",
        const="fig9",
        default="fig9",
        metavar="FILE|PRESET",
        help=f"a TOML file or a preset (default: fig9): {named}",
    )
    options.add_set(parser)
    options.add_number(parser, "--trials", "K", "cells or runs a point")
    options.add_seed(parser, default=None)
    parser.add_argument(
        "--sampling",
        metavar="NAME",
        help="random (the default), sobol for narrower intervals, or rare for small outages",
    )
    options.add_folder(parser)
    options.add_own_data(parser)
    parser.add_argument(
        "--raw", action="store_true", default=None, help="keep every trial, as Parquet"
    )
    options.add_number(parser, "--chunk", "CELLS", "cells that a device solves at once")
    stop = parser.add_argument_group("stop a point early (replaces the grid's [stop])")
    options.add_number(stop, "--stop-width", "W", "once its 95%% interval is this narrow")
    options.add_number(
        stop, "--stop-relative-width", "R", "once it is at most this share of the mean"
    )
    stop.add_argument(
        "--stop-metric", metavar="NAME", help="whose interval (default: cost, or accuracy)"
    )
    options.add_number(stop, "--stop-outages", "K", "once it has seen this many outages")
    options.add_channels(parser)
    options.add_hosts(parser)


def _print_milestones(rows: Sequence[Mapping[str, Any]], axes: Collection[str]) -> list[str]:
    """A table for the target and one for the batteries, if there are any. Returns their columns."""
    names: list[str] = []
    for missed, printed in _MILESTONES.items():
        if own := [row for row in rows if not math.isnan(row.get(missed, math.nan))]:
            print()
            print_table(
                [
                    {axis: row[axis] for axis in axes}
                    | {heading: with_interval(row, n, 1, 1) for heading, n in printed.items()}
                    | {missed.replace("_", " "): f"{row[missed]} of {row['trials']}"}
                    for row in own
                ]
            )
            names += printed.values()
    return names


def print_results(results: Results) -> None:
    manifest, rows = results.manifest, results.rows
    printed: dict[str, tuple[str, float, int | None]] = dict(KINDS[manifest["kind"]].printed)
    if any(0 < row.get("outage", 0) < _LEAST_PERCENTAGE for row in rows):
        del printed["outage %"]
        printed = {"outage": ("outage", 1, None), **printed}
    if not has_own_objective(rows):
        printed = {heading: own for heading, own in printed.items() if "objective" not in heading}

    def cells(row: Mapping[str, Any]) -> dict[str, str]:
        shown = {
            heading: with_interval(row, name, factor, digits)
            for heading, (name, factor, digits) in printed.items()
            if f"{name}_low" in row
        }
        effective = (name for name in ("effective_trials", "effective_outages") if name in row)
        return shown | {
            name.replace("effective_", "eff. "): f"{row[name]:,.0f}" for name in effective
        }

    troubles = ("unsolved", "failed_invalid", "diverged")
    extra = [name for name in troubles if any(row.get(name) for row in rows)]
    if any(row["stop_reason"] != "trials" for row in rows):
        extra += ["trials", "stop_reason"]
    how = "" if manifest["sampling"] == "random" else f" by {manifest['sampling']} sampling"
    print(f"\n{manifest['name']}: {manifest['trials']:,} trials a point{how}, with 95% intervals")
    print_table(
        [
            {axis: row[axis] for axis in manifest["axes"]} | cells(row) | {n: row[n] for n in extra}
            for row in rows[:_MOST_PRINTED_ROWS]
        ]
    )
    if len(rows) > _MOST_PRINTED_ROWS:
        print(f"... and {len(rows) - _MOST_PRINTED_ROWS:,} more rows in summary.csv")
    names = [name for name, *_ in printed.values()]
    if manifest["kind"] == "train":
        names += _print_milestones(rows[:_MOST_PRINTED_ROWS], manifest["axes"])
    print_doubts(rows[:_MOST_PRINTED_ROWS], names)
    if manifest["kind"] == "train":
        print(f"Final is the last round's accuracy. Late averages up to {LATE_ROUNDS} last rounds.")
        used = {values.get("accounting", "paper") for values in values_at_points(manifest)}
        print(*(text for name, text in TRAINING_COSTS.items() if name in used), sep="\n")


def run(given: argparse.Namespace) -> int:
    settings = parse_assignments(given.set)
    stop = {"width": given.stop_width, "metric": given.stop_metric, "outages": given.stop_outages}
    stop["relative_width"] = given.stop_relative_width
    hosts.join(given.coordinator, given.processes, given.process_id, given.slurm)
    results = run_grid(
        given.grid,
        settings=settings,
        trials=given.trials,
        stop={name: value for name, value in stop.items() if value is not None} or None,
        raw=given.raw,
        chunk=given.chunk,
        sampling=given.sampling,
        **options.shared(given),
        **options.channels(given),
    )
    if hosts.is_leader():
        for part in results.parts.values() or [results]:
            print_results(part)
        print(f"\nTables, manifest and figures are in {results.folder}")
    return 0
