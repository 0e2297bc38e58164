"""export: Write a result folder's table for LaTeX or for MATLAB."""

import argparse
from pathlib import Path

from jdtfl.results.load import load
from jdtfl.settings import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="from sweep, train or reproduce")
    parser.add_argument("file", type=Path, metavar="FILE", help="ending in .tex or .mat")
    parser.add_argument(
        "columns", nargs="*", metavar="COLUMN", help="for LaTeX; by default those that sweep prints"
    )


def run(given: argparse.Namespace) -> int:
    if (suffix := given.file.suffix.lower()) not in (".tex", ".mat"):
        raise InputError(f"{given.file} must end in .tex or .mat. The folder has its tables as CSV")
    if suffix == ".tex":
        load(given.folder).to_latex(given.file, given.columns or None)
    elif given.columns:
        raise InputError("a .mat file gets every column: name none")
    else:
        load(given.folder).to_mat(given.file)
    print(given.file)
    return 0
