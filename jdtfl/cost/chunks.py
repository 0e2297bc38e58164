"""How many cells a device solves at once."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from jdtfl.numerics.platforms import fitting_block

MAX_CHUNK = 2**24
# What an accelerator computes for each part that is needed: in all, and from padded clients alone.
MOST_PADDED, MOST_PADDED_CLIENTS = 1.25, 1.2

# The working set of one client in flight, in floats, with room to spare.
_FLOATS_PER_CLIENT = {"closed_form": 100, "dinkelbach": 150, "optimal": 600, "dense": 600}
# On a CPU a block should stay in the cache, and still be long enough to hide the loop's overhead.
# `blocks.cells_in_cache` needs a traced program for that, and a warm sweep traces none.
_CPU_CHUNK = {"closed_form": 4096, "dinkelbach": 4096, "optimal": 1024, "dense": 512}
_CPU_CLIENTS = {"closed_form": 41_000, "dinkelbach": 41_000, "optimal": 2**13, "dense": 2**15}


def fitting_chunk(clients: int, solver: str, itemsize: int) -> int:
    pairs = clients * clients * (solver == "dense")
    return fitting_block(
        most_on_cpu=min(_CPU_CHUNK[solver], _CPU_CLIENTS[solver] // (pairs or clients)),
        bytes_each=(clients * _FLOATS_PER_CLIENT[solver] + 20 * pairs) * itemsize,
    )


class Blocks(NamedTuple):
    """The sizes that a kernel is compiled for: `large` while it can be filled, then `small`."""

    large: int
    small: int

    def size_for(self, trials_left: int, devices: int) -> int:
        return self.large if trials_left > (self.large - 1) * devices else self.small

    def halved(self, size: int) -> "Blocks":
        return Blocks(min(self.large, size // 2), min(self.small, size // 2))

    def in_multiples(self, of: int) -> "Blocks":
        return Blocks(*(size + -size % of for size in self))


def thrifty_blocks(units: list[int], large: int, most_padded: float, may_stop: bool) -> Blocks:
    """With the largest `small` that pads units of these sizes little enough.

    If the work `may_stop` after any of them, that must hold wherever it does.
    """

    needed = list(itertools.accumulate(units))

    def is_thrifty(small: int) -> bool:
        padding = list(itertools.accumulate(-(trials % large) % small for trials in units))
        ends = range(len(units)) if may_stop else [-1]
        return all(needed[end] + padding[end] <= most_padded * needed[end] for end in ends)

    candidates = {1 << bits for bits in range(large.bit_length())}
    candidates |= {trials for trials in units if trials < large}
    return Blocks(large, max(filter(is_thrifty, candidates)))


def shared_sizes(clients: Iterable[int]) -> dict[int, int]:
    """For the points' numbers of clients, those to pad them to: few, and none wasteful."""
    groups: list[list[int]] = []
    for _, equal in itertools.groupby(sorted(clients, reverse=True)):
        points = list(equal)
        joined = [*(groups[-1] if groups else ()), *points]
        if groups and joined[0] * len(joined) <= MOST_PADDED_CLIENTS * sum(joined):
            groups[-1] = joined
        else:
            groups.append(points)
    return {size: group[0] for group in groups if group[0] > group[-1] for size in group}
