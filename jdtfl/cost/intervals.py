"""The 95% intervals of a cost point under each sampling, and the doubts about them."""

import math
from collections.abc import Sequence

import numpy as np

from jdtfl.cost.tally import Tally, are_random, are_weighted, pooled, samples_of
from jdtfl.cost.tilt import MOST_WEIGHT
from jdtfl.engine.doubts import FEW_OUTAGES, FEW_VALUES, NO_SKEW, Judged
from jdtfl.engine.stats import Estimate, Interval, Moments, proportion, weighted_estimate

# benchmarks/coverage.py shows that intervals keep their word within these.
LEAST_VALUES = 500
_LEAST_RARE_TRIALS, _LEAST_OUTAGES, _MOST_OUTAGE_SKEW = 8000, 100, 0.1

_NORMAL_REACH = 1.96
_EXCESS_OF = {"energy_excess": "energy_j", "objective_excess": "objective"}


def estimate_of(tallies: Sequence[Tally], name: str) -> Estimate:
    """Under Sobol or rare sampling. A scramble is one value, weighted by the cells that count."""
    if are_weighted(tallies):
        return weighted_estimate(*samples_of(tallies, "powers", name))
    sizes, means = np.array(samples_of(tallies, "scrambles", name)).T[:2]
    return weighted_estimate(*(Moments.of(means, sizes**power) for power in (1, 2, 3)))


def _random_estimate(samples: list[Sequence[float]]) -> tuple[Estimate, bool]:
    """Also whether the skew is known. Newer work tells it for that which was stored without."""
    whole = pooled(samples).estimate()
    if not (with_cubes := [s for s in samples if len(s) == len(Moments._fields)]):
        return whole._replace(skew=0), False
    if len(with_cubes) == len(samples):
        return whole, True
    part = pooled(with_cubes).estimate()
    skew = part.skew * math.sqrt(part.values / max(whole.values, 1))
    return whole._replace(skew=skew), part.values >= LEAST_VALUES


def mean_of(tallies: Sequence[Tally], name: str) -> Judged:
    """Hall's interval, with room for one extreme cell that the trials have missed.

    No moment shows such a cell. In a small cell, it holds most of the variance at any number of
    trials that is too small to see several.
    """
    tallies = [tally for tally in tallies if name in tally["moments"]]
    samples = [tally["moments"][name] for tally in tallies]
    if are_random(tallies):
        estimate, skew_known = _random_estimate(samples)
    else:
        estimate, skew_known = estimate_of(tallies, name), True
    if not math.isfinite(estimate.skew):  # the cubes of huge values overflow float32
        estimate, skew_known = estimate._replace(skew=0), False
    values = estimate.values if are_weighted(tallies) else sum(sample[0] for sample in samples)
    mean, low, high = estimate.interval()
    if math.isnan(low):
        return Interval(mean, low, high), None
    newest = next((tally for tally in reversed(tallies) if "leaps" in tally), None)
    down, up = newest["leaps"].get(name, (0, 0)) if newest else (0, 0)
    if name in _EXCESS_OF and up:
        down, up = 1, up / (mean_of(tallies, _EXCESS_OF[name])[0].mean or math.inf)
    low, high = (
        mean - math.hypot(mean - low, down / values),
        mean + math.hypot(high - mean, up / values),
    )
    if newest and not (up or estimate.error):
        return Interval(mean, low, high), None  # a point against itself
    doubt = FEW_VALUES if values < LEAST_VALUES else None if skew_known else NO_SKEW
    return Interval(mean, low, high), doubt


def _worth(share: Estimate, variance: float) -> float:
    """The random trials that would give a share this variance, less for the doubt about that."""
    return share.mean * (1 - share.mean) / variance * (_NORMAL_REACH / share.reach) ** 2


def _share_of(tallies: Sequence[Tally], name: str, trials: int) -> Interval:
    """Clopper and Pearson's interval at the effective number of trials, after Korn and Graubard."""
    share = estimate_of(tallies, name)
    if are_weighted(tallies):
        worth = _worth(share, share.error**2) if share.error > 0 else trials / MOST_WEIGHT
    else:
        # Scrambles may all count alike by luck, so the variance is at least that of one cell.
        worth = _worth(share, share.error**2 + trials**-2) if 0 < share.mean < 1 else trials
    return proportion(share.mean * worth, worth)._replace(mean=share.mean)


def effective_sizes(tallies: Sequence[Tally]) -> dict[str, float]:
    """Kish's (Σw)² / Σw², of all trials and of the outages."""
    once, squared, _ = samples_of(tallies, "powers", "outage")
    trials = once.size**2 / squared.size
    outages = trials * once.mean * (once.mean / squared.mean) if squared.mean else 0.0
    return {"effective_trials": trials, "effective_outages": outages}


def outage_of(tallies: Sequence[Tally], outages: int, trials: int, unsolved: int) -> Judged:
    """Unsolved trials may or may not be outages. They widen the upper end only."""
    if are_random(tallies):
        return proportion(outages, trials, unsolved), None
    interval = _share_of(tallies, "outage", trials)
    if unsolved:
        most = _share_of(tallies, "unserved", trials).high
        interval = interval._replace(high=max(interval.high, most))
    if not are_weighted(tallies) or not outages + unsolved:
        return interval, None
    if trials < _LEAST_RARE_TRIALS:
        return interval, FEW_VALUES
    effective, skew = effective_sizes(tallies), estimate_of(tallies, "outage").skew
    few = effective["effective_outages"] < _LEAST_OUTAGES or skew > _MOST_OUTAGE_SKEW
    return interval, FEW_OUTAGES if few else None
