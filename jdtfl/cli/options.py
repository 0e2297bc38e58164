"""Arguments that several commands share."""

import argparse
from typing import Any

from jdtfl.settings import InputError
from jdtfl.settings.spec import parsed_number


def _number(text: str) -> float:
    try:
        return parsed_number("this", text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a setting, as in bandwidth_hz=2e6 or power_max_w=23dBm; may be repeated",
    )


def add_number(parser: Any, flag: str, metavar: str, help: str, default: int | None = None) -> None:
    parser.add_argument(flag, type=_number, default=default, metavar=metavar, help=help)


def add_seed(parser: argparse.ArgumentParser, default: int | None = 0) -> None:
    add_number(parser, "--seed", "S", "of all random draws", default)


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="the result folder (default: in results/)")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace different results in --out"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="your copy of the data set (default: $JDTFL_DATA, else download)",
    )


def add_hosts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    group.add_argument("--processes", type=int, metavar="P", help="how many processes take part")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")
    group.add_argument("--slurm", action="store_true", help="take all three from Slurm")


def shared(given: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `run_grid`, `train` and `reproduce` have in common."""
    names = ("data", "seed", "out", "overwrite")
    return {name: getattr(given, name) for name in names} | {"progress": not given.quiet}
