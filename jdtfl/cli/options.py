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


def add_own_data(parser: argparse.ArgumentParser) -> None:
    add_data(parser)
    parser.add_argument("--label", metavar="COLUMN", help="of the labels, if the data is a table")
    parser.add_argument("--test-data", metavar="FILE", help="the test set, if the data is a table")
    parser.add_argument(
        "--data-column",
        action="append",
        default=[],
        metavar="THEIRS=OURS",
        help="what a column of the data is: label, client, split, feature, category or ignore. "
        "Without channels, --column does the same",
    )
    add_number(parser, "--image-size", "PIXELS", "to scale to, if the data is a folder of images")


def add_channels(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("your own channels")
    group.add_argument(
        "--channels",
        metavar="FILE",
        help="measured links, as CSV, .xlsx, .mat, .npy, .npz or Parquet",
    )
    repeated: dict[str, Any] = {"action": "append", "default": []}
    group.add_argument(
        "--column",
        metavar="THEIRS=OURS",
        help="what a column or variable holds, as in loss=path_loss_db; may be repeated",
        **repeated,
    )
    group.add_argument("--sheet", metavar="NAME", help="of a workbook that has several")
    group.add_argument("--missing", metavar="skip|blocked", help="for links without a value")
    group.add_argument(
        "--missing-values",
        metavar="MARK,...",
        help="what stands for no value, as in NP,100",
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


def channels(given: argparse.Namespace) -> dict[str, Any]:
    """The keywords `channels` and `columns`."""
    table: dict[str, Any] = _pairs("--measured-with", "tx_power_dbm=14", given.measured_with)
    table |= {n: v for n in ("sheet", "missing") if (v := getattr(given, n)) is not None}
    if given.missing_values:
        table["missing_values"] = ",".join(given.missing_values).split(",")
    if table and given.channels is None:
        raise InputError(
            "--sheet, --missing, --missing-values and --measured-with go with --channels. A grid "
            "file has them under [channels]"
        )
    return {
        "channels": None if given.channels is None else table | {"file": given.channels},
        "columns": _pairs("--column", "loss=path_loss_db", given.column),
    }


def add_hosts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    group.add_argument("--processes", type=int, metavar="P", help="how many processes take part")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")
    group.add_argument("--slurm", action="store_true", help="take all three from Slurm")


def shared(given: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `run_grid`, `train` and `reproduce` have in common."""
    names = ("data", "seed", "out", "overwrite")
    keywords = {name: getattr(given, name) for name in names} | {"progress": not given.quiet}
    columns = _pairs("--data-column", "kind=ignore", getattr(given, "data_column", []))
    label, side, test = (getattr(given, n, None) for n in ("label", "image_size", "test_data"))
    if columns or any(option is not None for option in (label, side, test)):
        from jdtfl.data.load import Described  # It imports pyarrow, which is slow.
        from jdtfl.data.locate import Options

        keywords["data"] = Described(given.data, Options(label, side, columns or None, test))
    return keywords
