"""Statistics that add up across chunks, and their 95% confidence intervals, in float64."""

import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # It loads `special` only once that is used.
from numpy.typing import ArrayLike

_TAIL = 0.025
_RESOLUTION = 1e-12
_MIN_PROBABILITY = 1e-30


class Interval(NamedTuple):
    """A mean with the ends of its 95% confidence interval."""

    mean: float
    low: float
    high: float

    @property
    def half(self) -> float:
        """The larger distance from the mean to an end."""
        return max(self.mean - self.low, self.high - self.mean)


class Estimate(NamedTuple):
    """A sample mean with its sampling distribution.

    Attributes:
        mean: The sample mean.
        error: Its standard error.
        skew: Its skewness, which is that of the values over the root of their number.
        values: The effective sample size: the number of independent values of equal weight that it
            is worth.
    """

    mean: float
    error: float
    skew: float
    values: float

    @property
    def t_quantile(self) -> float:
        """The 97.5% quantile of Student's t distribution."""
        return float(scipy.special.stdtrit(max(self.values - 1, 1), 1 - _TAIL))

    def widened(self, factor: float) -> "Estimate":
        """Return the estimate as if it came from `factor` times fewer values."""
        root = math.sqrt(factor)
        return Estimate(self.mean, self.error * root, self.skew * root, self.values / factor)

    def interval(self) -> Interval:
        """Return Student's t interval, with Hall's transformation to remove the skewness of t.

        See P. Hall, "On the removal of skewness by transformation", J. R. Stat. Soc. B 54, 1992.
        """

        def end(quantile: float) -> float:
            shifted = quantile - self.skew / 6
            root = math.cbrt(1 + self.skew * shifted)
            return self.mean - self.error * 3 * shifted / (root**2 + root + 1)

        return Interval(self.mean, end(t_quantile := self.t_quantile), end(-t_quantile))


class Moments(NamedTuple):
    """A sample's size or total weight, its mean, and its sums of squared and cubed deviations."""

    size: float = 0
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0

    @classmethod
    def of(cls, values: ArrayLike, weights: ArrayLike = 1) -> Self:
        """Return the moments of some values, with optional weights."""
        values, weights = np.broadcast_arrays(np.asarray(values, float), weights)
        if not (size := weights.sum().item()):
            return cls()
        # With a value of the sample as origin, equal values have no deviation at all.
        origin = values[weights.argmax()]
        mean = float(origin + weights @ (values - origin) / size)
        return cls(size, mean, *(float(weights @ (values - mean) ** n) for n in (2, 3)))

    @classmethod
    def pooled(cls, samples: Iterable[Sequence[float]]) -> Self:
        """Return the moments of several samples together.

        Each is the first few fields of `Moments`.
        """
        return functools.reduce(cls.merge, (cls(*sample) for sample in samples), cls())

    def about(self, centre: float) -> tuple[float, float]:
        """Return the sums of squared and cubed deviations from another centre than the mean."""
        shift = self.mean - centre
        moved = self.size * shift * shift
        return self.squares + moved, self.cubes + shift * (3 * self.squares + moved)

    def merge(self, other: Self) -> Self:
        """Return the moments of both samples together, by sums that never cancel."""
        if not (self.size and other.size):
            return self if self.size else other
        size = self.size + other.size
        mean = self.mean + (other.mean - self.mean) * other.size / size
        return type(self)(size, mean, *map(operator.add, self.about(mean), other.about(mean)))

    def estimate(self) -> Estimate:
        """Return the estimate of the mean, if all values have equal weight."""
        return weighted_estimate(self, self, self)


def weighted_estimate(once: Moments, squared: Moments, cubed: Moments) -> Estimate:
    """Return a weighted mean's estimate, from its moments under three powers of the weights.

    NaN stands for what too few values cannot give.
    """
    values = once.size * (once.size / squared.size) if squared.size else 0
    if values <= 1 + _RESOLUTION:
        return Estimate(once.mean if once.size else math.nan, math.nan, 0, values)
    squares, cubes = squared.about(once.mean)[0], cubed.about(once.mean)[1]
    error = math.sqrt(squares * values / (values - 1)) / once.size
    return Estimate(once.mean, error, cubes / squares / squares**0.5 if squares else 0, values)


def _beta_quantile(a: float, b: float, share: float) -> float:
    """Return a quantile of the beta distribution.

    SciPy's inverse can be far off at large counts, so it is checked, and bisection replaces it if
    needed.
    """
    guess = float(scipy.special.betaincinv(a, b, share))
    low, high = guess * (1 - _RESOLUTION), min(guess * (1 + _RESOLUTION), 1)
    if scipy.special.betainc(a, b, low) <= share <= scipy.special.betainc(a, b, high):
        return guess
    low, high = _MIN_PROBABILITY, 1.0
    while high > low * (1 + _RESOLUTION):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if scipy.special.betainc(a, b, middle) < share else (low, middle)
    return math.sqrt(low * high)


def proportion_interval(events: float, trials: float, undecided: float = 0) -> Interval:
    """Return the Clopper–Pearson interval of a proportion, which is valid at 0 and 1 too.

    The `undecided` trials may or may not be events. They widen the upper end only.
    """
    if not trials:
        return Interval(math.nan, math.nan, math.nan)
    possible = events + undecided
    low = _beta_quantile(events, trials - events + 1, _TAIL) if events else 0.0
    high = _beta_quantile(possible + 1, trials - possible, 1 - _TAIL) if possible < trials else 1.0
    return Interval(events / trials, low, high)


def interval_columns(name: str, interval: Interval, suffix: str = "_mean") -> dict[str, float]:
    """Return the three columns of an interval, such as cost_mean, cost_low and cost_high."""
    mean, low, high = interval
    return {name + suffix: mean, f"{name}_low": low, f"{name}_high": high}


def interval_in(row: Mapping[str, Any], name: str, factor: float = 1) -> Interval:
    """Return the interval that `interval_columns` put into a row, times `factor`."""
    mean = row[name] if name in row else row[f"{name}_mean"]
    return Interval(factor * mean, factor * row[f"{name}_low"], factor * row[f"{name}_high"])
