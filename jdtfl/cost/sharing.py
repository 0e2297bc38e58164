"""Which units go to one worker together, so that it draws their cells once."""

import collections
import heapq
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jdtfl.engine.plan import even_parts
from jdtfl.engine.task import Unit

_TRIALS = operator.attrgetter("start", "stop")
_TELLING_UNITS = 8


class Kinship(NamedTuple):
    cells: Hashable
    partner: Hashable  # the play that a point is set against
    most: int  # points in one batch
    comparison: Hashable  # work with the same one is never parted, since it needs all its plays


def _by_trials(streams: Iterable[Iterator[Any]], key: Callable[[Any], Any]) -> Iterator[list[Any]]:
    """The streams' items in order, with those for the same trials together."""
    return (list(alike) for _, alike in itertools.groupby(heapq.merge(*streams, key=key), key))


def sharing_batches(
    missing: Sequence[Iterator[Unit]], workers: int, kinship: Callable[[str], Kinship]
) -> Iterator[list[Unit]]:
    """Units of the same trials and cells, with those of one partner next to each other."""
    compared: dict[Kinship, list[Iterator[Unit]]] = collections.defaultdict(list)
    known_trials = 0
    for units in missing:
        if first := list(itertools.islice(units, _TELLING_UNITS + 2 * workers)):
            compared[kinship(first[0].point)].append(itertools.chain(first, units))
            known_trials += sum(unit.trials for unit in first)
    kin: dict[tuple, dict[Hashable, list[Any]]] = collections.defaultdict(dict)
    for (cells, partner, most, _), streams in compared.items():
        kin[cells, most].setdefault(partner, []).append(streams)
    # Or the other workers would idle for long while the last batch runs.
    most_trials = known_trials / (2 * workers) if workers > 1 else math.inf
    for (_, most), by_partner in kin.items():
        comparisons = list(itertools.chain(*by_partner.values()))
        shares = min(math.ceil(sum(map(len, comparisons)) / most), len(comparisons))
        for together in even_parts(comparisons, shares):
            each = [_by_trials(streams, _TRIALS) for streams in together]
            for batch in _by_trials(each, lambda units: _TRIALS(units[0])):
                parts = math.ceil(sum(map(len, batch)) * batch[0][0].trials / most_trials)
                for part in even_parts(batch, min(max(parts, 1), len(batch))):
                    yield list(itertools.chain(*part))
