"""plot: Draw a result folder's figures again, or any of its columns against another."""

import argparse
from pathlib import Path
from typing import Any

from jdtfl.engine.export import checked_target
from jdtfl.results.grid import Results
from jdtfl.results.load import load
from jdtfl.results.reproduction import GRIDS, Reproduction
from jdtfl.settings import InputError
from jdtfl.system.messages import each_note_once

_FORMATS = (".pdf", ".png", ".svg", ".eps")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("folder", metavar="FOLDER", help="a result folder of sweep or train")
    group = parser.add_argument_group("one figure of your choice, from a grid")
    group.add_argument("--x", metavar="COLUMN", help="along x: an axis, another column, or round")
    group.add_argument(
        "--y", metavar="COLUMN", help="along y, such as outage, energy_j or accuracy"
    )
    repeated: dict[str, Any] = {"action": "append", "default": []}
    group.add_argument(
        "--by", metavar="AXIS", help="draw a curve for each of its values", **repeated
    )
    group.add_argument(
        "--where", metavar="AXIS=VALUE", help="keep only this value; may be repeated", **repeated
    )
    group.add_argument(
        "--out",
        metavar="FILE",
        help=f"a file ending in {', '.join(_FORMATS)} (default: FOLDER/figure.png and .pdf)",
    )


def _chosen_figure(results: Results, arguments: argparse.Namespace) -> list[Path]:
    from jdtfl.plotting.layout import save

    files = [results.folder / f"figure{suffix}" for suffix in (".png", ".pdf")]
    if arguments.out is not None:
        files = [checked_target(arguments.out)]
        if files[0].suffix.lower() not in _FORMATS:
            raise InputError(f"--out must end in one of {', '.join(_FORMATS)}")
    where: dict[str, list[str]] = {}
    for assignment in arguments.where:
        axis, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--where takes AXIS=VALUE, as in selected=5, not {assignment!r}")
        where.setdefault(axis.strip().lower(), []).append(value.strip())
    drawing = results.figure(arguments.x, arguments.y, arguments.by, where=where)
    for file in files:
        save(drawing, file)
    return files


@each_note_once()
def run(arguments: argparse.Namespace) -> int:
    """Draw the figures, print their paths, and return the exit code."""
    results = load(arguments.folder)
    if isinstance(results, Reproduction):
        raise InputError(
            f"reproduce draws these figures, without computing again. For your own, name a folder "
            f"in {results.folder / GRIDS}"
        )
    if not any([arguments.x, arguments.y, arguments.by, arguments.where, arguments.out]):
        files = results.plot()
    elif isinstance(results, Results):
        files = _chosen_figure(results, arguments)
    else:
        raise InputError(f"{results.folder} holds one run, and these options are for a grid")
    if not files:
        raise InputError(f"{results.folder} has no results yet")
    print(*files, sep="\n")
    return 0
