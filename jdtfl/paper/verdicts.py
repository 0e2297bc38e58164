"""How a claim is judged, by where the 95% confidence intervals of its effects lie."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jdtfl.engine.interval_warnings import mean_with_warning
from jdtfl.engine.stats import Interval, proportion_interval

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"


class Check(NamedTuple):
    """An effect that a claim puts strictly between two bounds.

    Attributes:
        label: What the effect is.
        unit: Its unit.
        effect: Its mean and confidence interval.
        samples: The number of trials behind it.
        above: The value that it must exceed.
        below: The value that it must stay under.
        testable: False if the setting lacks what the claim is about.
        warning: The reason to distrust the interval, if there is one.
    """

    label: str
    unit: str
    effect: Interval
    samples: int
    above: float = -math.inf
    below: float = math.inf
    testable: bool = True
    warning: str | None = None

    def untestable(self, reason: str) -> "Check":
        """Return this check marked as not testable, with the reason in its label."""
        return self._replace(label=f"not testable, as {reason}; {self.label}", testable=False)

    @property
    def verdict(self) -> str:
        """Whether the check holds, fails or is inconclusive, as it is without an interval."""
        if not self.testable:
            return INCONCLUSIVE
        if self.above < self.effect.low and self.effect.high < self.below:
            return HOLDS
        if self.effect.high <= self.above or self.below <= self.effect.low:
            return FAILS
        return INCONCLUSIVE

    @property
    def margin(self) -> float:
        """How far inside its bounds the mean effect lies. It is negative outside them."""
        margin = min(self.effect.mean - self.above, self.below - self.effect.mean)
        return math.inf if math.isnan(self.effect.mean) else margin


def mean_check(label: str, unit: str, values: np.ndarray, **bounds: Any) -> Check:
    """Check the mean of one value for each trial, such as a paired difference. NaN is left out."""
    values = values[np.isfinite(values)]
    effect, warning = mean_with_warning(values)
    return Check(label, unit, effect, values.size, warning=warning, **bounds)


def share_check(label: str, happened: np.ndarray, above_percent: float) -> Check:
    """Check the share of cells in which something happened."""
    share = proportion_interval(int(happened.sum()), happened.size)
    percent = Interval(*(100 * end for end in share))
    return Check(label, "% of cells", percent, happened.size, above=above_percent)


def verdict_of(checks: Sequence[Check]) -> str:
    """Return a claim's verdict. It holds if all its checks hold, and fails if any fails."""
    verdicts = {check.verdict for check in checks}
    return FAILS if FAILS in verdicts else HOLDS if verdicts == {HOLDS} else INCONCLUSIVE


def deciding_check(checks: Sequence[Check]) -> Check:
    """Return the check with the smallest margin among those that share the claim's verdict."""
    verdict = verdict_of(checks)
    return min((check for check in checks if check.verdict == verdict), key=lambda c: c.margin)


class Claim(NamedTuple):
    """One of the paper's statements, and how to test it.

    Attributes:
        name: Its name in the result files.
        figure: The figure that it is about.
        statement: The claim in a sentence.
        checks: Yields its checks from the figure's evidence.
        untestable: By case, the reason why it cannot be tested there.
    """

    name: str
    figure: str
    statement: str
    checks: Callable[[Any], Iterable[Check]]
    untestable: Mapping[str, str]


def claim(
    figure: str, statement: str, **untestable: str
) -> Callable[[Callable[[Any], Iterable[Check]]], Claim]:
    """Return a decorator that makes a `Claim` of the function that yields its checks."""
    return lambda checks: Claim(checks.__name__, figure, statement, checks, untestable)
