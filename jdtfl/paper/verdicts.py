"""How a claim is judged: by where the 95% intervals of its effects lie."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jdtfl.engine.interval_warnings import mean_with_warning
from jdtfl.engine.stats import Interval, proportion_interval

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"


class Check(NamedTuple):
    """An effect that the claim puts strictly between `above` and `below`."""

    label: str
    unit: str
    effect: Interval
    samples: int
    above: float = -math.inf
    below: float = math.inf
    telling: bool = True  # False where the setting lacks what the claim is about
    warning: str | None = None  # about the effect's interval

    def untestable(self, reason: str) -> "Check":
        return self._replace(label=f"not testable, as {reason}; {self.label}", telling=False)

    @property
    def verdict(self) -> str:
        """Too few samples give no interval, and so no verdict either way."""
        if not self.telling:
            return INCONCLUSIVE
        if self.above < self.effect.low and self.effect.high < self.below:
            return HOLDS
        if self.effect.high <= self.above or self.below <= self.effect.low:
            return FAILS
        return INCONCLUSIVE

    @property
    def room(self) -> float:
        """How far inside its range the mean effect lies; negative outside."""
        room = min(self.effect.mean - self.above, self.below - self.effect.mean)
        return math.inf if math.isnan(self.effect.mean) else room


def mean_check(label: str, unit: str, values: np.ndarray, **bounds: Any) -> Check:
    """From one value for each trial, such as a paired difference. NaN leaves a trial out."""
    values = values[np.isfinite(values)]
    effect, warning = mean_with_warning(values)
    return Check(label, unit, effect, values.size, warning=warning, **bounds)


def share_check(label: str, happened: np.ndarray, above_percent: float) -> Check:
    """From whether something happened in each cell."""
    share = proportion_interval(int(happened.sum()), happened.size)
    percent = Interval(*(100 * end for end in share))
    return Check(label, "% of cells", percent, happened.size, above=above_percent)


def verdict_of(checks: Sequence[Check]) -> str:
    """A claim says that all its checks hold, so one that fails is enough to fail it."""
    verdicts = {check.verdict for check in checks}
    return FAILS if FAILS in verdicts else HOLDS if verdicts == {HOLDS} else INCONCLUSIVE


def deciding_check(checks: Sequence[Check]) -> Check:
    """Of the checks that share the claim's verdict, the one least in its favour."""
    verdict = verdict_of(checks)
    return min((check for check in checks if check.verdict == verdict), key=lambda c: c.room)


class Claim(NamedTuple):
    name: str
    figure: str
    statement: str
    checks: Callable[[Any], Iterable[Check]]  # from the evidence of its figure
    untestable: Mapping[str, str]  # why, by the name of the case


def claim(
    figure: str, statement: str, **untestable: str
) -> Callable[[Callable[[Any], Iterable[Check]]], Claim]:
    """Make a claim of the function that yields its checks. It takes the function's name."""
    return lambda checks: Claim(checks.__name__, figure, statement, checks, untestable)
