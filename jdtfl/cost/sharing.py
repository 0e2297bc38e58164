"""Grouping work units into batches, so that a worker draws their shared cells only once."""

import collections
import heapq
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jdtfl.engine.plan import split_evenly
from jdtfl.engine.task import WorkUnit

_TRIALS = operator.attrgetter("start", "stop")
_UNITS_TO_INSPECT = 8


class SharedWork(NamedTuple):
    """What a piece of work may share with others.

    Attributes:
        cells: The stage that draws its cells.
        reference: The stage that solves what it is compared with.
        max_points: The most points to put into one batch.
        comparison: The comparison that it belongs to, whose units always stay together.
    """

    cells: Hashable
    reference: Hashable
    max_points: int
    comparison: Hashable


def _by_trials(streams: Iterable[Iterator[Any]], key: Callable[[Any], Any]) -> Iterator[list[Any]]:
    """Yield the streams' items in order, with those for the same trials together."""
    return (list(group) for _, group in itertools.groupby(heapq.merge(*streams, key=key), key))


def batches_that_share(
    missing: Sequence[Iterator[WorkUnit]], workers: int, shared_work: Callable[[str], SharedWork]
) -> Iterator[list[WorkUnit]]:
    """Yield batches of units with the same trials and cells, ordered by their reference.

    Args:
        missing: The units of each piece of work.
        workers: The number of workers that take the batches.
        shared_work: A function from an id to what that work may share.
    """
    compared: dict[SharedWork, list[Iterator[WorkUnit]]] = collections.defaultdict(list)
    known_trials = 0
    for units in missing:
        if first := list(itertools.islice(units, _UNITS_TO_INSPECT + 2 * workers)):
            compared[shared_work(first[0].point)].append(itertools.chain(first, units))
            known_trials += sum(unit.trials for unit in first)
    by_cells: dict[tuple, dict[Hashable, list[Any]]] = collections.defaultdict(dict)
    for (cells, reference, max_points, _), streams in compared.items():
        by_cells[cells, max_points].setdefault(reference, []).append(streams)
    # With larger batches, the other workers would wait for long while the last one runs.
    max_trials = known_trials / (2 * workers) if workers > 1 else math.inf
    for (_, max_points), by_reference in by_cells.items():
        comparisons = list(itertools.chain(*by_reference.values()))
        shares = min(math.ceil(sum(map(len, comparisons)) / max_points), len(comparisons))
        for together in split_evenly(comparisons, shares):
            each = [_by_trials(streams, _TRIALS) for streams in together]
            for batch in _by_trials(each, lambda units: _TRIALS(units[0])):
                parts = math.ceil(sum(map(len, batch)) * batch[0][0].trials / max_trials)
                for part in split_evenly(batch, min(max(parts, 1), len(batch))):
                    yield list(itertools.chain(*part))
