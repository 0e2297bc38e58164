"""reproduce: Make the paper's Figs. 4 to 9, and judge its claims."""

import argparse
import collections

from jdtfl.cli import options
from jdtfl.cli.printing import print_table
from jdtfl.engine.formatting import format_interval, warning_remarks
from jdtfl.settings.text import parse_assignments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "--only", action="append", metavar="FIGS", help="some of fig4 to fig9, as in fig4,fig9"
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="take a rough look, with fewer cells and one short run per point",
    )
    options.add_data(parser)
    options.add_set(parser)
    options.add_seed(parser)
    options.add_number(
        parser, "--seeds", "K", "training runs per point (default: 5 on MNIST, 3 on CIFAR-10)"
    )
    options.add_folder(parser)


def run(arguments: argparse.Namespace) -> int:
    """Reproduce the figures, print the verdicts, and return the exit code."""
    settings = parse_assignments(arguments.set)
    # matplotlib takes a second to import.
    from jdtfl.paper.evidence import MAIN_CASES
    from jdtfl.paper.reproduce import reproduce

    result = reproduce(
        arguments.only and ",".join(arguments.only),
        quick=arguments.quick,
        settings=settings,
        seeds=arguments.seeds,
        **options.common_keywords(arguments),
    )
    rows = [row for row in result.rows if row["case"] in MAIN_CASES]
    print_table(
        [
            {name: row[name] for name in ("figure", "claim", "case", "verdict")}
            | {"deciding effect": format_interval(row, "effect", digits=2), "unit": row["unit"]}
            for row in rows
        ]
    )
    for remark in warning_remarks(rows, ["effect"]):
        print(remark)
    for claim in result.claims:
        if claim.get("remark"):
            print(f"\n{claim['claim']}: {claim['remark']}")
    counts = collections.Counter(claim["verdict"] for claim in result.claims)
    print(
        f"\nOf {len(result.claims)} claims, at the defaults: holds {counts['holds']}, "
        f"fails {counts['fails']}, inconclusive {counts['inconclusive']}."
    )
    if arguments.quick:
        print("This was a quick run: its training is too short to judge the paper by.")
    print(f"Figures, verdicts and settings are in {result.page}")
    return 0
