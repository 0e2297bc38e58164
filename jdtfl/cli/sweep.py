"""sweep: Run a grid of settings over random cells or training seeds."""

import argparse
from collections.abc import Mapping
from typing import Any

from jdtfl.cli import options
from jdtfl.cli.printing import TRAINING_COSTS, print_table, with_interval
from jdtfl.engine import hosts
from jdtfl.grids.results import Results
from jdtfl.grids.run import run_grid
from jdtfl.grids.sources import KINDS, presets
from jdtfl.settings.schema import parse_assignments

_MOST_PRINTED_ROWS = 200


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
    options.add_folder(parser)
    options.add_data(parser)
    parser.add_argument(
        "--raw", action="store_true", default=None, help="keep every trial, as Parquet"
    )
    options.add_number(parser, "--chunk", "CELLS", "cells that a device solves at once")
    stop = parser.add_argument_group("stop a point early (replaces the grid's [stop])")
    options.add_number(stop, "--stop-width", "W", "once its 95%% interval is this narrow")
    stop.add_argument(
        "--stop-metric", metavar="NAME", help="whose interval (default: cost, or accuracy)"
    )
    options.add_number(stop, "--stop-outages", "K", "once it has seen this many outages")
    options.add_hosts(parser)


def print_results(results: Results) -> None:
    manifest, rows = results.manifest, results.rows

    def cells(row: Mapping[str, Any]) -> dict[str, str]:
        return {
            heading: with_interval(row, name, factor, digits)
            for heading, (name, factor, digits) in KINDS[manifest["kind"]].printed.items()
            if f"{name}_low" in row
        }

    troubles = ("unsolved", "failed_invalid", "diverged")
    extra = [name for name in troubles if any(row.get(name) for row in rows)]
    if any(row["stop_reason"] != "trials" for row in rows):
        extra += ["trials", "stop_reason"]
    print(f"\n{manifest['name']}: {manifest['trials']:,} trials a point, with 95% intervals")
    print_table(
        [
            {axis: row[axis] for axis in manifest["axes"]} | cells(row) | {n: row[n] for n in extra}
            for row in rows[:_MOST_PRINTED_ROWS]
        ]
    )
    if len(rows) > _MOST_PRINTED_ROWS:
        print(f"... and {len(rows) - _MOST_PRINTED_ROWS:,} more rows in summary.csv")
    if manifest["kind"] == "train":
        print(TRAINING_COSTS)


def run(given: argparse.Namespace) -> int:
    settings = parse_assignments(given.set)
    stop = {"width": given.stop_width, "metric": given.stop_metric, "outages": given.stop_outages}
    hosts.join(given.coordinator, given.processes, given.process_id, given.slurm)
    results = run_grid(
        given.grid,
        settings=settings,
        trials=given.trials,
        stop={name: value for name, value in stop.items() if value is not None} or None,
        raw=given.raw,
        chunk=given.chunk,
        **options.shared(given),
    )
    if hosts.is_leader():
        for part in results.parts.values() or [results]:
            print_results(part)
        print(f"\nTables, manifest and figures are in {results.folder}")
    return 0
