"""The cells that a column of labels makes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdtfl.data.tables.body import Labels
from jdtfl.data.text import spelt_twice
from jdtfl.settings import InputError


class Grouping(NamedTuple):
    names: list[str]
    sizes: np.ndarray
    rows: np.ndarray  # cell after cell, and within one as the table has them


def _check_spellings(labels: Labels, place: Callable[[int], str]) -> None:
    """A slip in one label would split a cell, and so drop its interference without a word."""
    if "" in labels.names:
        raise InputError(f"{place(labels.first_row(''))}, cell: the value is missing")
    if pair := spelt_twice(labels.names):
        raise InputError(
            f"{place(labels.first_row(pair[1]))}: is the cell {pair[1]!r} the same as {pair[0]!r}? "
            "Spell them alike, or clearly apart"
        )


def _order(names: list[str]) -> np.ndarray:
    """Numbers count upwards. Other labels stay as they first appear."""
    try:
        numbers = np.array(list(map(float, names)))
    except ValueError:
        return np.arange(len(names))
    return np.arange(len(names)) if np.isnan(numbers).any() else numbers.argsort(kind="stable")


def grouped(labels: Labels, place: Callable[[int], str]) -> Grouping:
    _check_spellings(labels, place)
    order = _order(labels.names)
    cells = order.argsort()[labels.codes]
    names = Labels(labels.names, order).texts()
    return Grouping(names, np.bincount(cells), np.argsort(cells, kind="stable"))
