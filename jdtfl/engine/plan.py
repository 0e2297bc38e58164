"""Which trials of a point are still to do.

Trials are cut into units at fixed indices, which depend on neither the chunk size nor the number of
devices, hosts or trials. A resumed run therefore adds up the same pieces, in the same order, as an
uninterrupted one.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from jdtfl.engine.task import Result, WorkUnit

Item = TypeVar("Item")

# A stop rule is checked each time that the trials have grown by this factor.
_CHECK_GROWTH = 1.25


class UnitSizes(NamedTuple):
    """Units start at `first` trials, and double up to `largest`. Both are powers of two."""

    first: int
    largest: int

    def after(self, trial: int) -> int:
        """Return the first boundary between units after this trial."""
        if trial >= self.largest:
            return (trial // self.largest + 1) * self.largest
        return max(self.first, 1 << trial.bit_length())


def covering_units(
    stored: list[WorkUnit], point: str, start: int, stop: int, unit_sizes: UnitSizes
) -> Iterator[tuple[WorkUnit, bool]]:
    """Yield units that hold each trial from `start` to `stop` once, and whether each is stored.

    `stored` must be sorted. Its units may overlap, after runs with different numbers of trials.
    """
    while start < stop:
        end = min(unit_sizes.after(start), stop)
        at = bisect.bisect_right(stored, WorkUnit(point, start, end))
        is_stored = at > 0 and stored[at - 1].start == start
        if not is_stored:
            # Compute only up to the next stored unit that fits.
            inside = stored[at : bisect.bisect_left(stored, WorkUnit(point, end, 0))]
            end = next((u.start for u in inside if start < u.start and u.stop <= end), end)
        unit = stored[at - 1] if is_stored else WorkUnit(point, start, end)
        yield unit, is_stored
        start = unit.stop


def split_evenly(items: list[Item], parts: int) -> list[list[Item]]:
    """Split a list into this number of consecutive parts of nearly equal length."""
    edges = [len(items) * part // parts for part in range(parts + 1)]
    return [items[start:stop] for start, stop in itertools.pairwise(edges)]


class PointProgress(Generic[Result]):
    """The progress of one point: the results that count so far, and why it stopped.

    Its trials run in stages, and the stop rule is checked after each.
    """

    def __init__(
        self,
        point: str,
        trials: int,
        unit_sizes: UnitSizes,
        rule: Callable[[list[Result]], str | None] | None = None,
        not_before: "PointProgress[Result] | None" = None,
        weight: float = 1,
    ) -> None:
        """Start with no results.

        Args:
            point: The id of the work.
            trials: The maximum number of trials.
            unit_sizes: Where its units end.
            rule: A function of the results so far, which returns the reason to stop early, or None.
            not_before: Another point with the same unit sizes and a rule, which must have stopped
                first.
            weight: What each trial counts in the progress bar.
        """
        self.weight, self._not_before = weight, not_before if rule else None
        self.id, self.trials = point, trials
        self.results: dict[WorkUnit, Result] = {}
        self.counted = 0
        self.stop_reason: str | None = None
        self._unit_sizes, self._rule = unit_sizes, rule

    def _next_check(self) -> int:
        if not self._rule:
            return self.trials
        return min(
            self._unit_sizes.after(max(int(self.counted * _CHECK_GROWTH) - 1, self.counted)),
            self.trials,
        )

    def _stage(self, stored: dict[WorkUnit, Result]) -> Iterator[tuple[WorkUnit, bool]]:
        return covering_units(
            sorted(stored), self.id, self.counted, self._next_check(), self._unit_sizes
        )

    def advance(self, stored: dict[WorkUnit, Result]) -> None:
        """Count every stage that is wholly stored, until the point stops."""
        other = self._not_before
        while self.stop_reason is None and all(is_stored for _, is_stored in self._stage(stored)):
            if other and not other.stop_reason and other.counted < self._next_check():
                return  # It is not yet known whether the other point stops there.
            self.results |= {unit: stored[unit] for unit, _ in self._stage(stored)}
            self.counted = self._next_check()
            if self._rule and (not other or (other.stop_reason and other.counted <= self.counted)):
                self.stop_reason = self._rule(list(self.results.values()))
            if self.stop_reason is None and self.counted == self.trials:
                self.stop_reason = "trials"

    def missing(self, stored: dict[WorkUnit, Result]) -> Iterator[WorkUnit]:
        """Return the units to compute before the next check of the stop rule."""
        stage = self._stage(stored)
        return (unit for unit, is_stored in stage if not is_stored)

    def stored_ahead(self, stored: dict[WorkUnit, Result]) -> list[WorkUnit]:
        """Return the units of the unfinished stage that are stored already."""
        last = min(max((unit.stop for unit in stored), default=0), self._next_check())
        ahead = covering_units(sorted(stored), self.id, self.counted, last, self._unit_sizes)
        return [] if self.stop_reason else [unit for unit, is_stored in ahead if is_stored]
