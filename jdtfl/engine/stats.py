"""Statistics that add up across chunks, and their 95% intervals. All in float64, on the host."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import scipy  # which loads `special` only once it is used

_TAIL = 0.025
_RESOLUTION = 1e-12
_LEAST_CHANCE = 1e-30


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def half(self) -> float:
        """The larger side."""
        return max(self.mean - self.low, self.high - self.mean)


class Moments(NamedTuple):
    """A sample's size, mean and sum of squared deviations from that mean."""

    size: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: Iterable[float]) -> Self:
        merged = cls()
        for value in values:
            merged = merged.merge(cls(1, float(value)))
        return merged

    def merge(self, other: Self) -> Self:
        """The moments of both samples together, by Chan's update, which never cancels."""
        if not (self.size and other.size):
            return self if self.size else other
        size, shift = self.size + other.size, other.mean - self.mean
        squares = self.squares + other.squares + shift**2 * self.size * other.size / size
        return type(self)(size, self.mean + shift * other.size / size, squares)

    def interval(self) -> Interval:
        """Student's t interval. NaN stands for what too few values cannot give."""
        if self.size < 2:
            return Interval(self.mean if self.size else math.nan, math.nan, math.nan)
        error = math.sqrt(self.squares / (self.size - 1) / self.size)
        half = float(scipy.special.stdtrit(self.size - 1, 1 - _TAIL)) * error
        return Interval(self.mean, self.mean - half, self.mean + half)


def _beta_quantile(a: float, b: float, share: float) -> float:
    """SciPy's inverse can be far off at large counts, so the distribution itself has the say."""
    guess = float(scipy.special.betaincinv(a, b, share))
    low, high = guess * (1 - _RESOLUTION), min(guess * (1 + _RESOLUTION), 1)
    if scipy.special.betainc(a, b, low) <= share <= scipy.special.betainc(a, b, high):
        return guess
    low, high = _LEAST_CHANCE, 1.0
    while high > low * (1 + _RESOLUTION):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if scipy.special.betainc(a, b, middle) < share else (low, middle)
    return math.sqrt(low * high)


def proportion(events: int, trials: int, undecided: int = 0) -> Interval:
    """The Clopper–Pearson interval, which is valid at 0 and 1 too.

    `undecided` trials may or may not be events. They widen the upper end only.
    """
    if not trials:
        return Interval(math.nan, math.nan, math.nan)
    most = events + undecided
    low = _beta_quantile(events, trials - events + 1, _TAIL) if events else 0.0
    high = _beta_quantile(most + 1, trials - most, 1 - _TAIL) if most < trials else 1.0
    return Interval(events / trials, low, high)


def interval_columns(name: str, interval: Interval, suffix: str = "_mean") -> dict[str, float]:
    mean, low, high = interval
    return {name + suffix: mean, f"{name}_low": low, f"{name}_high": high}


def interval_in(row: Mapping[str, Any], name: str, factor: float = 1) -> Interval:
    """What `interval_columns` put into `row`, times `factor`."""
    mean = row[name] if name in row else row[f"{name}_mean"]
    return Interval(factor * mean, factor * row[f"{name}_low"], factor * row[f"{name}_high"])
