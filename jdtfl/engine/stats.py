"""Statistics that add up across chunks, and their 95% intervals. All in float64, on the host."""

import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # which loads `special` only once it is used
from numpy.typing import ArrayLike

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


class Estimate(NamedTuple):
    """A mean, and how it varies from one repeat of the experiment to the next."""

    mean: float
    error: float  # its standard deviation
    skew: float  # its skewness, which is the values' over the root of their number
    values: float  # how many independent ones of equal weight it is worth

    @property
    def reach(self) -> float:
        """Student's quantile."""
        return float(scipy.special.stdtrit(max(self.values - 1, 1), 1 - _TAIL))

    def widened(self, factor: float) -> "Estimate":
        """As from `factor` times fewer values."""
        root = math.sqrt(factor)
        return Estimate(self.mean, self.error * root, self.skew * root, self.values / factor)

    def interval(self) -> Interval:
        """Student's t interval through Hall's transformation, which removes the skew of t.

        P. Hall, "On the removal of skewness by transformation", J. R. Stat. Soc. B 54, 1992.
        """

        def end(quantile: float) -> float:
            shifted = quantile - self.skew / 6
            root = math.cbrt(1 + self.skew * shifted)
            return self.mean - self.error * 3 * shifted / (root**2 + root + 1)

        return Interval(self.mean, end(reach := self.reach), end(-reach))


class Moments(NamedTuple):
    """A sample's size or total weight, its mean, and its sums of deviations from that mean."""

    size: float = 0
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0

    @classmethod
    def of(cls, values: ArrayLike, weights: ArrayLike = 1) -> Self:
        values, weights = np.broadcast_arrays(np.asarray(values, float), weights)
        if not (size := weights.sum().item()):
            return cls()
        # About a value of the sample, so that equal values give no deviation at all.
        mean = float((origin := values[weights.argmax()]) + weights @ (values - origin) / size)
        return cls(size, mean, *(float(weights @ (values - mean) ** n) for n in (2, 3)))

    def about(self, centre: float) -> tuple[float, float]:
        """The squares and cubes of the deviations from another value."""
        shift = self.mean - centre
        moved = self.size * shift * shift
        return self.squares + moved, self.cubes + shift * (3 * self.squares + moved)

    def merge(self, other: Self) -> Self:
        """The moments of both samples together. Their squares never cancel."""
        if not (self.size and other.size):
            return self if self.size else other
        size = self.size + other.size
        mean = self.mean + (other.mean - self.mean) * other.size / size
        return type(self)(size, mean, *map(operator.add, self.about(mean), other.about(mean)))

    def estimate(self) -> Estimate:
        """For values of equal weight."""
        return weighted_estimate(self, self, self)


def weighted_estimate(once: Moments, squared: Moments, cubed: Moments) -> Estimate:
    """From a sample's moments under its weights, their squares and their cubes.

    NaN stands for what too few values cannot give.
    """
    values = once.size * (once.size / squared.size) if squared.size else 0
    if values <= 1 + _RESOLUTION:
        return Estimate(once.mean if once.size else math.nan, math.nan, 0, values)
    squares, cubes = squared.about(once.mean)[0], cubed.about(once.mean)[1]
    error = math.sqrt(squares * values / (values - 1)) / once.size
    return Estimate(once.mean, error, cubes / squares / squares**0.5 if squares else 0, values)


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


def proportion(events: float, trials: float, undecided: float = 0) -> Interval:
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
