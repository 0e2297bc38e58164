"""doctor: Check that the installed packages work together, and repair known clashes."""

import argparse

from jdtfl.environment import FEATURES, check_features
from jdtfl.numerics.platforms import check_compiler
from jdtfl.settings import InputError, unknown_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "features",
        nargs="*",
        metavar="FEATURE",
        help=f"some of {', '.join(FEATURES)} (default: all)",
    )
    parser.add_argument(
        "--mend",
        action="store_true",
        help="have pip repair a known clash, but keep JAX, NumPy, protobuf and TensorFlow",
    )


def run(arguments: argparse.Namespace) -> int:
    """Try each feature, and return the exit code."""
    features = [feature.lower() for feature in arguments.features]
    for feature in features:
        if feature not in FEATURES:
            raise unknown_name("feature", feature, FEATURES)
    all_work = check_features(features or list(FEATURES), repair=arguments.mend)
    try:
        check_compiler()
    except InputError as error:
        print(error)
        return 1
    return 0 if all_work else 1
