"""sweep: Run a grid of settings over random cells or training seeds."""

import argparse

from jdtfl.cli import options
from jdtfl.cli.printing import print_table
from jdtfl.engine import hosts
from jdtfl.grids.run import run_grid
from jdtfl.grids.sources import presets
from jdtfl.results.display import console_tables
from jdtfl.results.grid import Results
from jdtfl.settings.text import parse_assignments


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


def print_results(results: Results) -> None:
    for sheet in console_tables(results.manifest, results.rows):
        print(f"\n{sheet.title}".rstrip() if sheet.title else "")
        print_table(sheet.rows)
        for remark in sheet.remarks:
            print(remark)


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
