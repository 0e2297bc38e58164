"""Which units go to one worker together, so that it draws their cells once."""

import collections
import heapq
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from jdtfl.engine.plan import even_parts
from jdtfl.engine.task import Unit

_TRIALS = operator.attrgetter("start", "stop")
_TELLING_UNITS = 8


class Kinship(NamedTuple):
    cells: Hashable
    partner: Hashable  # the play that a point is set against
    most: int  # points in one batch


def sharing_batches(
    missing: Sequence[Iterator[Unit]], workers: int, kinship: Callable[[str], Kinship]
) -> Iterator[list[Unit]]:
    """Units of the same trials and cells, with those of one partner next to each other."""
    kin: dict[tuple, dict[Hashable, list[Iterator[Unit]]]] = collections.defaultdict(dict)
    known_trials = 0
    for units in missing:
        if first := list(itertools.islice(units, _TELLING_UNITS + 2 * workers)):
            cells, partner, most = kinship(first[0].point)
            kin[cells, most].setdefault(partner, []).append(itertools.chain(first, units))
            known_trials += sum(unit.trials for unit in first)
    # Or the other workers would idle for long while the last batch runs.
    most_trials = known_trials / (2 * workers) if workers > 1 else math.inf
    for (_, most), by_partner in kin.items():
        points = list(itertools.chain(*by_partner.values()))
        for together in even_parts(points, math.ceil(len(points) / most)):
            for _, alike in itertools.groupby(heapq.merge(*together, key=_TRIALS), _TRIALS):
                batch = list(alike)
                parts = math.ceil(len(batch) * batch[0].trials / most_trials)
                yield from even_parts(batch, min(max(parts, 1), len(batch)))
