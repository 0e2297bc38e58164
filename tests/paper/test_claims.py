"""Every claim can hold, fail and stay open, on made-up results whose truth is known."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jdtfl.paper.claims import CLAIMS
from jdtfl.paper.evidence import CostCurve, CostEvidence, DinkelbachTraces, TrainingRuns
from jdtfl.paper.verdicts import deciding_check, mean_check, share_check, verdict_of

# Scatter with a mean of exactly zero, so that no verdict rests on a lucky draw.
SCATTER = np.array([-1.0, 0, 1])


def traces(as_claimed, cells):
    rising = np.minimum(np.arange(21) / 4, 1)
    steps = rising if as_claimed else np.where(np.arange(21) == 10, 0.5, rising)
    best = np.tile([1.0, 2, 3] if as_claimed else [3.0, 2, 1], (cells, 1))
    return DinkelbachTraces(best[..., None] * steps, best)


def runs(points, scatter):
    rows = [
        dict(at, trial=trial, late_accuracy=share, best_accuracy=share)
        for number, (at, percent) in enumerate(points)
        for trial, share in enumerate((percent + scatter * (number + 1) ** 2 * SCATTER) / 100)
    ]
    return TrainingRuns(rows[::-1], [])


def poisoned(as_claimed):
    percents = {
        "mnist": [96, 95, 94, 96, 80, 50] if as_claimed else [90, 80, 70, 96, 96, 96],
        "cifar10": [60, 58, 50, 55, 45, 30] if as_claimed else [30, 35, 50, 55, 58, 60],
    }
    places = list(itertools.product(("proposed", "benchmark"), (0, 0.3, 0.5)))
    return [
        ({"dataset": dataset, "variant": variant, "poisoners": share}, percent)
        for dataset, values in percents.items()
        for (variant, share), percent in zip(places, values, strict=True)
    ]


def noisy(as_claimed):
    percents = {
        "mnist": [96, 95.5, 95] if as_claimed else [96, 90, 80],
        "cifar10": [60, 58, 50] if as_claimed else [60, 61, 62],
    }
    return [
        ({"dataset": dataset, "twin_noise": noise}, percent)
        for dataset, values in percents.items()
        for noise, percent in zip((0, 0.3, 0.6), values, strict=True)
    ]


def schemes(as_claimed):
    iid = [97, 96, 95.5, 98] if as_claimed else [80, 85, 90, 94]
    return [
        ({"partition": partition, "scheme": scheme}, percent - drop)
        for partition, drop in (("iid", 0), ("non_iid", 20 * as_claimed))
        for scheme, percent in zip(("proposed", "no_twin", "oma", "ideal"), iid, strict=True)
    ]


def costs(as_claimed, scatter):
    scales = {"proposed": 1, "no_twin": 2, "oma": 3, "random": 4}
    shapes = {"model_bits": [1, 2, 3], "selected": [1, 2, 3], "bandwidth_hz": [3, 1.01, 1]}
    along = {}
    for axis, shape in shapes.items():
        shape = np.array(shape if as_claimed else shape[::-1])
        cost = {}
        for scheme, scale in scales.items():
            spread = np.exp(scatter * scale * np.array([1, 3, 2])[:, None] * SCATTER[None])
            cost[scheme] = (scale if as_claimed else 5 - scale) * shape[:, None] * spread
        along[axis] = CostCurve([1e6, 2e6, 3e6], cost)
    excess = 0 if as_claimed else 0.1
    ends = {"mean": excess, "low": excess - scatter / 10, "high": excess + scatter / 10}
    row = {"bandwidth_hz": 1e6, "paired_baseline": 3}
    return CostEvidence(
        along, [row | {f"energy_excess_{end}": value for end, value in ends.items()}]
    )


def scenario(figure, verdict):
    as_claimed, unclear = verdict != "fails", verdict == "inconclusive"
    if figure == "fig4":
        return traces(as_claimed, 3 if unclear else 1000)
    if figure == "fig9":
        return costs(as_claimed, 1 if unclear else 1e-4)
    points = {"fig5": poisoned, "fig6": noisy}.get(figure, schemes)(as_claimed)
    return runs(points, 100 if unclear else 1e-4)


@pytest.mark.parametrize("verdict", ["holds", "fails", "inconclusive"])
@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.name)
def test_each_claim_can_get_each_verdict(claim, verdict):
    assert verdict_of(list(claim.checks(scenario(claim.figure, verdict)))) == verdict


@given(st.lists(st.integers(-500, 500), min_size=2, max_size=12).filter(lambda v: len(set(v)) > 1))
def test_a_verdict_is_scipys_t_test(values):
    values = np.array(values) / 10 + 0.013
    check, test = mean_check("", "", values, above=0), stats.ttest_1samp(values, 0)
    np.testing.assert_allclose(check.effect[1:], test.confidence_interval(), atol=1e-7)
    clear = "holds" if test.statistic > 0 else "fails"
    assert check.verdict == (clear if test.pvalue < 0.05 else "inconclusive")


def test_a_share_has_scipys_exact_interval():
    check = share_check("", np.arange(40) < 27, 50)
    wanted = stats.binomtest(27, 40).proportion_ci(method="exact")
    np.testing.assert_allclose(check.effect[1:], 100 * np.array(wanted))


def test_pairing_finds_a_small_gap_under_a_large_spread():
    (claim,) = (claim for claim in CLAIMS if claim.name == "mnist_30_beats_benchmark")
    at = {"dataset": "mnist", "poisoners": 0.3}
    rows = [
        at | {"variant": variant, "trial": trial, "late_accuracy": shared + lead}
        for variant, lead, order in (("proposed", 0.01, 1), ("benchmark", 0, -1))
        for trial, shared in list(enumerate([0.3, 0.9, 0.6]))[::order]
    ]
    (check,) = claim.checks(TrainingRuns(rows, []))
    assert (check.verdict, check.effect.mean) == ("holds", pytest.approx(1))


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([], "inconclusive"),
        ([5.0], "inconclusive"),
        ([math.nan, 5.0, math.nan], "inconclusive"),
        ([5.0, math.nan, 5.1], "holds"),
        ([0.0, 0.0, 0.0], "fails"),
    ],
)
def test_few_missing_and_tied_trials(values, verdict):
    assert mean_check("", "", np.array(values), above=0).verdict == verdict


@pytest.mark.parametrize("mean", [10, -10])
def test_an_untestable_check_has_no_verdict(mean):
    assert mean_check("", "", mean + SCATTER, above=0).untestable("").verdict == "inconclusive"


def test_the_worst_check_decides():
    wide, narrow, open_, bad, worse = (
        mean_check(str(mean), "", mean + SCATTER, above=0) for mean in (20, 10, 1, -10, -20)
    )
    assert deciding_check([wide, narrow]) is narrow
    assert deciding_check([wide, open_]) is open_
    assert deciding_check([open_, bad, worse, wide]) is worse
