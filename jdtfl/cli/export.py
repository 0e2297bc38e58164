"""export: Write a result folder's table for LaTeX or for MATLAB."""

import argparse
from pathlib import Path

from jdtfl.results.load import load
from jdtfl.settings import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "folder", metavar="FOLDER", help="a result folder of sweep, train or reproduce"
    )
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="the file to write, ending in .tex or .mat"
    )
    parser.add_argument(
        "columns",
        nargs="*",
        metavar="COLUMN",
        help="the columns of a LaTeX table (default: those that sweep prints)",
    )


def run(arguments: argparse.Namespace) -> int:
    """Write the file, and return the exit code."""
    if (suffix := arguments.file.suffix.lower()) not in (".tex", ".mat"):
        raise InputError(
            f"{arguments.file} must end in .tex or .mat. The folder has its tables as CSV"
        )
    if suffix == ".tex":
        load(arguments.folder).to_latex(arguments.file, arguments.columns or None)
    elif arguments.columns:
        raise InputError("a .mat file gets every column: name none")
    else:
        load(arguments.folder).to_mat(arguments.file)
    print(arguments.file)
    return 0
