"""The 95% intervals of a cost point under each sampling, and the doubts about them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jdtfl.cost.tally import (
    CAUSES,
    NOT_CONVERGED,
    NOT_FOUND,
    Tally,
    are_random,
    are_weighted,
    pooled,
    samples_of,
)
from jdtfl.cost.tilt import MOST_BROAD_WEIGHT, MOST_WEIGHT
from jdtfl.cost.unseen import unseen_outage
from jdtfl.engine.doubts import FEW_VALUES, NO_SKEW, Judged
from jdtfl.engine.grid import Conditions
from jdtfl.engine.stats import Estimate, Interval, Moments, proportion, weighted_estimate

# benchmarks/coverage.py shows that intervals keep their word from here on.
LEAST_VALUES = 500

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


def mean_of(tallies: Sequence[Tally], name: str, variance_factor: float = 1) -> Judged:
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
    mean, low, high = estimate.widened(variance_factor).interval()
    if math.isnan(low):
        return Interval(mean, low, high), None
    newest = next((tally for tally in reversed(tallies) if "leaps" in tally), None)
    down, up = newest["leaps"].get(name, (0, 0)) if newest else (0, 0)
    if name in _EXCESS_OF and up:
        down, up = 1, up / (mean_of(tallies, _EXCESS_OF[name])[0].mean or math.inf)
    low, high = (
        mean - math.hypot(mean - low, down * variance_factor / values),
        mean + math.hypot(high - mean, up * variance_factor / values),
    )
    if newest and not (up or estimate.error):
        return Interval(mean, low, high), None  # a point against itself
    doubt = FEW_VALUES if values < LEAST_VALUES else None if skew_known else NO_SKEW
    return Interval(mean, low, high), doubt


def _worth(share: Estimate, variance: float) -> float:
    """The random trials that would give a share this variance, less for the doubt about that."""
    return share.mean * (1 - share.mean) / variance * (_NORMAL_REACH / share.reach) ** 2


def _most_weight(tallies: Sequence[Tally]) -> float:
    return MOST_BROAD_WEIGHT if tallies[0].get("broad") else MOST_WEIGHT


def _share_of(tallies: Sequence[Tally], name: str, trials: int) -> Interval:
    """Clopper and Pearson's interval at the effective number of trials, after Korn and Graubard."""
    share = estimate_of(tallies, name)
    if are_weighted(tallies):
        worth = _worth(share, share.error**2) if share.error > 0 else trials / _most_weight(tallies)
    else:
        # Scrambles may all count alike by luck, so the variance is at least that of one cell.
        worth = _worth(share, share.error**2 + trials**-2) if 0 < share.mean < 1 else trials
    return proportion(share.mean * worth, worth)._replace(mean=share.mean)


def _outage_share(tallies: Sequence[Tally]) -> str:
    """The stored share that is the outage. A cell that Algorithm 2 does not serve is one."""
    return "unserved" if any(tally["counts"][NOT_FOUND] for tally in tallies) else "outage"


def effective_sizes(tallies: Sequence[Tally]) -> dict[str, float]:
    """Kish's (Σw)² / Σw², of all trials and of the outages."""
    once, squared, _ = samples_of(tallies, "powers", _outage_share(tallies))
    trials = once.size**2 / squared.size
    outages = trials * once.mean * (once.mean / squared.mean) if squared.mean else 0.0
    return {"effective_trials": trials, "effective_outages": outages}


def outage_of(
    tallies: Sequence[Tally], counts: Mapping[str, int], conditions: Conditions
) -> Interval:
    """Trials that did not converge may or may not be outages. They widen the upper end only."""
    outages, unsolved = sum(counts[name] for name in (*CAUSES, NOT_FOUND)), counts[NOT_CONVERGED]
    trials = counts["feasible"] + outages + unsolved
    if are_random(tallies):
        factor = conditions.variance_factor(trials)
        interval = proportion(outages / factor, trials / factor, unsolved / factor)
        return interval._replace(mean=outages / trials)
    mean, low, high = _share_of(tallies, _outage_share(tallies), trials)
    if unsolved:
        high = max(high, _share_of(tallies, "unserved", trials).high)
    if are_weighted(tallies) and outages + unsolved:
        known = None if tallies[0].get("broad") else conditions.values
        unseen = unseen_outage(trials, _most_weight(tallies), known)
        high = min(mean + math.hypot(high - mean, unseen), 1)
    return Interval(mean, low, high)
