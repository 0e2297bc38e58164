"""The cells that a column of labels makes."""

import contextlib
from collections.abc import Callable

import numpy as np

from jdtfl.data.tables.body import Labels
from jdtfl.data.text import spelt_twice
from jdtfl.settings import InputError


def grouped(
    labels: Labels, place: Callable[[int], str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the cells' names and sizes, and the table's rows cell after cell.

    Numbered cells count upwards, and others stay as they first appear.
    """
    if "" in labels.names:
        raise InputError(f"{place(labels.first_row(''))}, cell: the value is missing")
    numbers = np.full(len(labels.names), np.nan)
    with contextlib.suppress(ValueError):
        numbers = np.fromiter(map(float, labels.names), float)
    order = np.arange(len(numbers)) if np.isnan(numbers).any() else numbers.argsort(kind="stable")
    # A slip in one label would split a cell, and so drop its interference without a word.
    if not (numbers[order][1:] > numbers[order][:-1]).all() and (pair := spelt_twice(labels.names)):
        raise InputError(
            f"{place(labels.first_row(pair[1]))}: is the cell {pair[1]!r} the same as {pair[0]!r}? "
            "Spell them alike, or clearly apart"
        )
    cells = order.argsort()[labels.codes]
    return Labels(labels.names, order).texts(), np.bincount(cells), cells.argsort(kind="stable")
