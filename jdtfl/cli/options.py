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
    """Add --set."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a setting, as in bandwidth_hz=2e6 or power_max_w=23dBm; may be repeated",
    )


def add_number(parser: Any, flag: str, metavar: str, help: str, default: int | None = None) -> None:
    """Add an option that takes a number in any usual form, such as 1e6."""
    parser.add_argument(flag, type=_number, default=default, metavar=metavar, help=help)


def add_seed(parser: argparse.ArgumentParser, default: int | None = 0) -> None:
    """Add --seed."""
    add_number(parser, "--seed", "S", "the seed of all random draws", default)


def add_folder(parser: argparse.ArgumentParser) -> None:
    """Add the options for the result folder and the progress."""
    parser.add_argument("--out", metavar="DIR", help="the result folder (default: in results/)")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace different results in --out"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_data(parser: argparse.ArgumentParser) -> None:
    """Add --data."""
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="your copy of the data set (default: $JDTFL_DATA, else download)",
    )


def add_own_data(parser: argparse.ArgumentParser) -> None:
    """Add --data, and the options for a user's table or images."""
    add_data(parser)
    parser.add_argument(
        "--label", metavar="COLUMN", help="the column of labels, if the data is a table"
    )
    parser.add_argument("--test-data", metavar="FILE", help="the test set, if the data is a table")
    parser.add_argument(
        "--data-column",
        action="append",
        default=[],
        metavar="HEADING=MEANING",
        help="what a column of the data is: label, client, split, feature, category or ignore. "
        "Without channels, --column does the same",
    )
    add_number(
        parser,
        "--image-size",
        "PIXELS",
        "the side to scale images to, if the data is a folder of images",
    )


def add_channels(parser: argparse.ArgumentParser) -> None:
    """Add the options for a user's channels."""
    group = parser.add_argument_group("your own channels")
    group.add_argument(
        "--channels",
        metavar="FILE",
        help="measured links, as CSV, .xlsx, .mat, .npy, .npz or Parquet",
    )
    repeated: dict[str, Any] = {"action": "append", "default": []}
    group.add_argument(
        "--column",
        metavar="HEADING=MEANING",
        help="what a column or variable holds, as in loss=path_loss_db; may be repeated",
        **repeated,
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook that has several")
    group.add_argument(
        "--missing", metavar="skip|blocked", help="what to do with links without a value"
    )
    group.add_argument(
        "--missing-values",
        metavar="MARK,...",
        help="the marks for a link without a value, as in NP,100",
        **repeated,
    )
    group.add_argument(
        "--measured-with",
        metavar="NAME=VALUE",
        help="tx_power_dbm for a received power or an SNR, and bandwidth_hz for an SNR",
        **repeated,
    )


def _pairs(flag: str, example: str, assignments: list[str]) -> dict[str, str]:
    pairs = {}
    for assignment in assignments:
        name, _, value = (part.strip() for part in assignment.rpartition("="))
        if not (name and value) or name in pairs:
            raise InputError(f"{flag} takes each name once, as in {example}, not {assignment!r}")
        pairs[name] = value
    return pairs


def channel_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments `channels` and `columns`."""
    table: dict[str, Any] = _pairs("--measured-with", "tx_power_dbm=14", arguments.measured_with)
    table |= {n: v for n in ("sheet", "missing") if (v := getattr(arguments, n)) is not None}
    if arguments.missing_values:
        table["missing_values"] = ",".join(arguments.missing_values).split(",")
    if table and arguments.channels is None:
        raise InputError(
            "--sheet, --missing, --missing-values and --measured-with go with --channels. A grid "
            "file has them under [channels]"
        )
    return {
        "channels": None if arguments.channels is None else table | {"file": arguments.channels},
        "columns": _pairs("--column", "loss=path_loss_db", arguments.column),
    }


def add_hosts(parser: argparse.ArgumentParser) -> None:
    """Add the options for running on several hosts."""
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    group.add_argument("--processes", type=int, metavar="P", help="how many processes take part")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")
    group.add_argument("--slurm", action="store_true", help="take all three from Slurm")


def common_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that `run_grid`, `train` and `reproduce` share."""
    names = ("data", "seed", "out", "overwrite")
    keywords = {name: getattr(arguments, name) for name in names} | {
        "progress": not arguments.quiet
    }
    columns = _pairs("--data-column", "kind=ignore", getattr(arguments, "data_column", []))
    label, side, test = (getattr(arguments, n, None) for n in ("label", "image_size", "test_data"))
    if columns or any(option is not None for option in (label, side, test)):
        from jdtfl.data.load import DataWithOptions  # It imports pyarrow, which is slow.
        from jdtfl.data.locate import ReadOptions

        keywords["data"] = DataWithOptions(
            arguments.data, ReadOptions(label, side, columns or None, test)
        )
    return keywords
