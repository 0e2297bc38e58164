"""The cells that a column of labels makes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdtfl.data.text import check_decoded, spelt_twice
from jdtfl.settings import InputError


class Grouping(NamedTuple):
    names: list[str]
    sizes: np.ndarray
    rows: np.ndarray  # cell after cell, and within one as the table has them


def _check_spellings(firsts: dict[str, int], place: Callable[[int], str]) -> None:
    """A slip in one label would split a cell, and so drop its interference without a word."""
    for label, row in firsts.items():
        if not label:
            raise InputError(f"{place(row)}, cell: the value is missing")
        if not label.isascii():
            check_decoded(label, place(row))
    if pair := spelt_twice(firsts):
        raise InputError(
            f"{place(firsts[pair[1]])}: is the cell {pair[1]!r} the same as {pair[0]!r}? Spell "
            "them alike, or clearly apart"
        )


def _in_order(names: list[str]) -> list[str]:
    """Numbers count upwards. Other labels stay as they first appear."""
    try:
        return names if np.isnan(list(map(float, names))).any() else sorted(names, key=float)
    except ValueError:
        return names


def grouped(labels: list[str], place: Callable[[int], str]) -> Grouping:
    firsts: dict[str, int] = {}
    for row, label in enumerate(labels):
        firsts.setdefault(label, row)
    _check_spellings(firsts, place)
    numbers = {name: number for number, name in enumerate(_in_order(list(firsts)))}
    cells = np.fromiter(map(numbers.__getitem__, labels), np.int64, len(labels))
    return Grouping(list(numbers), np.bincount(cells), np.argsort(cells, kind="stable"))
