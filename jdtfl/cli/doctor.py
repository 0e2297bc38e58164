"""doctor: Check that the installed packages work together, and mend those that do not."""

import argparse

from jdtfl.environment import NEEDS, examine
from jdtfl.numerics.paths import check_compiler
from jdtfl.settings import InputError, unknown_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "needs", nargs="*", metavar="NEED", help=f"some of {', '.join(NEEDS)} (default: all)"
    )
    parser.add_argument(
        "--mend",
        action="store_true",
        help="have pip try other versions, but keep JAX, NumPy, protobuf and TensorFlow",
    )


def run(given: argparse.Namespace) -> int:
    needs = [need.lower() for need in given.needs]
    for need in needs:
        if need not in NEEDS:
            raise unknown_name("need", need, NEEDS)
    healthy = examine(needs or list(NEEDS), given.mend)
    try:
        check_compiler()
    except InputError as error:
        print(error)
        return 1
    return 0 if healthy else 1
