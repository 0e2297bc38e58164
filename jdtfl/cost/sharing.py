"""Which units go to one worker together, so that it draws their cells once."""

import collections
import heapq
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from jdtfl.engine.task import Unit

_TRIALS = operator.attrgetter("start", "stop")


class Kinship(NamedTuple):
    cells: Hashable
    partner: Hashable  # the play that a point is set against
    most: int  # points in one batch


def sharing_batches(
    missing: Sequence[Iterator[Unit]], workers: int, kinship: Callable[[str], Kinship]
) -> Iterator[list[Unit]]:
    """Units of the same trials and cells, with those of one partner next to each other."""
    kin: dict[tuple, dict[Hashable, list[Iterator[Unit]]]] = collections.defaultdict(dict)
    known = 0
    for units in missing:
        if first := list(itertools.islice(units, workers)):
            cells, partner, most = kinship(first[0].point)
            kin[cells, most].setdefault(partner, []).append(itertools.chain(first, units))
            known += len(first)
    for (_, most), by_partner in kin.items():
        points = list(itertools.chain(*by_partner.values()))
        # No worker should idle while another has a batch that could have been split.
        parts = -(-len(points) // min(most, max(known // workers, 1)))
        for part in range(parts):
            together = points[part * len(points) // parts : (part + 1) * len(points) // parts]
            for _, batch in itertools.groupby(heapq.merge(*together, key=_TRIALS), _TRIALS):
                yield list(batch)
