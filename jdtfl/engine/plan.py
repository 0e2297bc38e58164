"""Which trials of a point are still to do.

Trials are cut into units at fixed indices, which depend on neither the chunk size nor the
number of devices, hosts or trials. A resumed run therefore adds up the same pieces, in the same
order, as an unbroken one.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from jdtfl.engine.task import Result, Unit

Item = TypeVar("Item")

# A stop rule is checked each time that the trials have grown by this factor.
_CHECK_GROWTH = 1.25


class Cuts(NamedTuple):
    """Units start at `first` trials and double up to `most`. Both are powers of two."""

    first: int
    most: int

    def after(self, trial: int) -> int:
        """The next cut."""
        if trial >= self.most:
            return (trial // self.most + 1) * self.most
        return max(self.first, 1 << trial.bit_length())


def cover(
    stored: list[Unit], point: str, start: int, stop: int, cuts: Cuts
) -> Iterator[tuple[Unit, bool]]:
    """Units that hold each trial from `start` to `stop` exactly once, and if each is stored.

    `stored` must be sorted. Its units may overlap, after runs with different numbers of trials.
    """
    while start < stop:
        end = min(cuts.after(start), stop)
        at = bisect.bisect_right(stored, Unit(point, start, end))
        found = at > 0 and stored[at - 1].start == start
        if not found:
            # Compute only up to the next stored unit that fits.
            inside = stored[at : bisect.bisect_left(stored, Unit(point, end, 0))]
            end = next((u.start for u in inside if start < u.start and u.stop <= end), end)
        unit = stored[at - 1] if found else Unit(point, start, end)
        yield unit, found
        start = unit.stop


def even_parts(items: list[Item], parts: int) -> list[list[Item]]:
    edges = [len(items) * part // parts for part in range(parts + 1)]
    return [items[start:stop] for start, stop in itertools.pairwise(edges)]


class Track(Generic[Result]):
    """One point's progress: the results that count so far, and why it stopped."""

    def __init__(
        self,
        point: str,
        trials: int,
        cuts: Cuts,
        rule: Callable[[list[Result]], str | None] | None = None,
        not_before: "Track[Result] | None" = None,
        weight: float = 1,
    ) -> None:
        """Start with no results.

        Args:
            point: The id of the work.
            trials: The most trials to run.
            cuts: Where its units end.
            rule: Gives the reason to stop early from the results so far, if there is one.
            not_before: A track with the same cuts and a rule, which must have stopped first.
            weight: What each trial counts in the progress that is shown.
        """
        self.weight, self._not_before = weight, not_before if rule else None
        self.point, self.trials = point, trials
        self.results: dict[Unit, Result] = {}
        self.counted = 0
        self.stop_reason: str | None = None
        self._cuts, self._rule = cuts, rule

    def _next_check(self) -> int:
        if not self._rule:
            return self.trials
        return min(
            self._cuts.after(max(int(self.counted * _CHECK_GROWTH) - 1, self.counted)), self.trials
        )

    def _stage(self, stored: dict[Unit, Result]) -> Iterator[tuple[Unit, bool]]:
        return cover(sorted(stored), self.point, self.counted, self._next_check(), self._cuts)

    def advance(self, stored: dict[Unit, Result]) -> None:
        """Count every stage that is wholly stored, until the point stops."""
        other = self._not_before
        while self.stop_reason is None and all(found for _, found in self._stage(stored)):
            if other and not other.stop_reason and other.counted < self._next_check():
                return  # it is not yet known whether the other stops there
            self.results |= {unit: stored[unit] for unit, _ in self._stage(stored)}
            self.counted = self._next_check()
            if self._rule and (not other or (other.stop_reason and other.counted <= self.counted)):
                self.stop_reason = self._rule(list(self.results.values()))
            if self.stop_reason is None and self.counted == self.trials:
                self.stop_reason = "trials"

    def missing(self, stored: dict[Unit, Result]) -> Iterator[Unit]:
        """The units to compute before the next check."""
        stage = self._stage(stored)
        return (unit for unit, found in stage if not found)

    def stored_ahead(self, stored: dict[Unit, Result]) -> list[Unit]:
        """The units of the unfinished stage that are done."""
        last = min(max((unit.stop for unit in stored), default=0), self._next_check())
        ahead = cover(sorted(stored), self.point, self.counted, last, self._cuts)
        return [] if self.stop_reason else [unit for unit, found in ahead if found]
