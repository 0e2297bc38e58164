import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jdtfl.cost.kind import COST
from jdtfl.engine.interval_warnings import (
    FEW_VALUES,
    NO_SKEW,
    format_warnings,
    mean_with_warning,
    warnings_in,
)
from jdtfl.engine.plan import PointProgress, UnitSizes, covering_units
from jdtfl.engine.stats import Estimate, Moments, interval_columns, proportion_interval
from jdtfl.engine.stopping import StopRule
from jdtfl.engine.task import WorkUnit

CUTS = UnitSizes(first=4, largest=32)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=6).filter(lambda sizes: sum(sizes) > 2))
def test_merged_moments_give_scipys_error_and_skew(sizes):
    values = np.random.default_rng(0).exponential(size=sum(sizes))
    merged = Moments()
    for part in np.split(1e6 + values, np.cumsum(sizes)[:-1]):
        merged = merged.merge(Moments.of(part))
    estimate = merged.estimate()
    skew = stats.skew(values) / np.sqrt(len(values))
    assert estimate == pytest.approx((1e6 + values.mean(), stats.sem(values), skew, len(values)))
    student = stats.t.interval(0.95, len(values) - 1, values.mean(), stats.sem(values))
    ends = np.array(estimate._replace(skew=0).interval()[1:]) - 1e6
    np.testing.assert_allclose(ends, student, atol=1e-6)


@given(st.floats(-1, 1), st.integers(3, 10**6))
def test_an_intervals_ends_solve_halls_equation(skew, values):
    mean, low, high = Estimate(5, 2, skew, values).interval()
    t = (mean - np.array([low, high])) / 2
    transformed = t + skew / 3 * t**2 + skew**2 / 27 * t**3 + skew / 6
    np.testing.assert_allclose(transformed, stats.t.ppf([0.975, 0.025], values - 1), atol=1e-9)


def test_hall_covers_a_skewed_mean_where_student_does_not():
    samples = np.random.default_rng(0).gamma(0.05, size=(4000, 300))  # a skew of 9
    estimates = [Moments.of(values).estimate() for values in samples]

    def coverage(**changes):
        intervals = (estimate._replace(**changes).interval() for estimate in estimates)
        return np.mean([low <= 0.05 <= high for _, low, high in intervals])

    assert coverage(skew=0) < 0.92 < coverage()


def test_equal_values_give_an_interval_without_width():
    assert Moments.of([0.1] * 7).estimate().interval() == (0.1, 0.1, 0.1)


@pytest.mark.parametrize("chance", [1e-5, 1e-3, 0.12, 0.5, 0.999])
def test_outage_intervals_cover_near_0_and_1_too(chance):
    intervals = np.array([proportion_interval(events, 2000)[1:] for events in range(2001)])
    covers = (intervals[:, 0] <= chance) & (chance <= intervals[:, 1])
    coverage = stats.binom.pmf(np.arange(2001), 2000, chance)[covers].sum()
    assert 0.95 <= coverage < (0.96 if 0.1 < chance < 0.9 else 1)


def chance_of_at_least(events, trials, chance):
    """By adding up the binomial terms, each from its neighbour, with no special function."""
    centre, reach = round(trials * chance), int(9 * np.sqrt(trials * chance * (1 - chance))) + 60
    counts = np.arange(max(centre - reach, 0), min(centre + reach, trials) + 1)
    ratios = (trials - counts[:-1]) / counts[1:] * (chance / (1 - chance))
    logs = np.append(0, np.cumsum(np.log(ratios)))
    terms = np.exp(logs - logs.max())
    return terms[counts >= events].sum() / terms.sum()


def assert_is_exact(events, trials, within=1e-7):
    mean, low, high = proportion_interval(events, trials)
    assert 0 <= low <= mean <= high <= 1
    for end, count, tail in ((low, events, 0.025), (high, events + 1, 0.975)):
        if 0 < count <= trials:
            below, above = end * (1 - within), end * (1 + within)
            assert chance_of_at_least(count, trials, below) < tail
            assert above >= 1 or tail < chance_of_at_least(count, trials, above)


@pytest.mark.parametrize("trials", [10**4, 10**7, 10**9, 10**12])
def test_intervals_are_exact_where_scipys_inverse_is_not(trials):
    for events in (0, 1, 2, 998, 999, 1000, 1001, 2000, trials // 1000, trials - 1000, trials):
        assert_is_exact(events, trials)
    assert_is_exact(trials // 2, trials)


@given(st.floats(0, 12), st.floats(0, 8))
def test_intervals_are_exact_at_any_counts(log_trials, log_events):
    assert_is_exact(min(int(10**log_events), int(10**log_trials)), int(10**log_trials))


def test_a_rare_outage_on_worked_examples():
    assert proportion_interval(1000, 10**9).low == pytest.approx(9.390e-7, rel=1e-4)
    assert proportion_interval(999, 10**9).high == pytest.approx(1.0629e-6, rel=1e-4)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (StopRule("cost", width=0.2), "width"),
        (StopRule("outage", outages=150), "outages"),
        (StopRule("outage", relative_width=0.3), "relative_width"),
    ],
)
def test_intervals_still_cover_when_a_rule_stops_the_point(rule, reason):
    rng, covered = np.random.default_rng(0), []

    def summarise(results):
        cost = Moments()
        for result in results:
            cost = cost.merge(result["cost"])
        trials = sum(result["trials"] for result in results)
        counts = {"trials": trials, "feasible": cost.size, "unsolved": 0}
        return (
            counts
            | interval_columns("cost", cost.estimate().interval())
            | interval_columns("outage", proportion_interval(trials - cost.size, trials))
        )

    def stop(results):
        return rule.reason(summarise(results), COST.stops)

    for _ in range(1500):
        track, stored = PointProgress("p", 10**6, UnitSizes(512, 2048), stop), {}
        while not track.stop_reason:
            for unit in track.missing(stored):
                trials = unit.stop - unit.start
                stored[unit] = {
                    "trials": trials,
                    "cost": Moments.of(rng.exponential(3, rng.binomial(trials, 0.95))),
                }
            track.advance(stored)
        row = summarise(list(track.results.values()))
        assert track.stop_reason == reason
        covered.append(
            row[f"{rule.metric}_low"]
            <= {"cost": 3, "outage": 0.05}[rule.metric]
            <= row[f"{rule.metric}_high"]
        )
    assert np.mean(covered) == pytest.approx(0.952, abs=0.025)  # 4.5 standard errors


@given(st.lists(st.tuples(st.integers(1, 150), st.integers(0, 2**16)), min_size=1, max_size=6))
def test_any_history_of_runs_and_losses_counts_each_trial_once(history):
    stored = set()
    for trials, losses in history:
        plan = list(covering_units(sorted(stored), "p", 0, trials, CUTS))
        assert [t for unit, _ in plan for t in range(unit.start, unit.stop)] == list(range(trials))
        assert all(found == (unit in stored) for unit, found in plan)
        stored |= {unit for unit, _ in plan}
        assert all(found for _, found in covering_units(sorted(stored), "p", 0, trials, CUTS))
        stored = {unit for n, unit in enumerate(sorted(stored)) if not losses >> n & 1}


def test_a_top_up_starts_where_the_last_run_ended():
    stored = [unit for unit, _ in covering_units([], "p", 0, 21, CUTS)]
    assert [unit for unit, found in covering_units(stored, "p", 0, 70, CUTS) if not found] == [
        WorkUnit("p", 21, 32),
        WorkUnit("p", 32, 64),
        WorkUnit("p", 64, 70),
    ]


def test_runs_are_trusted_from_50_different_values():
    values = np.random.default_rng(0).exponential(size=50)
    assert mean_with_warning(values) == (Moments.of(values).estimate().interval(), None)
    assert (
        mean_with_warning(values[1:])[1]
        == mean_with_warning([*values[:9], *[1] * 99])[1]
        == FEW_VALUES
    )


def test_a_warning_names_each_column_with_its_reason():
    interval_warnings = {"outage": NO_SKEW, "cost": FEW_VALUES, "loss": NO_SKEW}
    assert (
        warnings_in({"warning": format_warnings(interval_warnings | {"energy_j": None})})
        == interval_warnings
    )
    assert warnings_in({"warning": format_warnings({})}) == warnings_in({}) == {}


def test_no_point_stops_on_an_interval_in_doubt():
    row = {
        "trials": 10**5,
        **interval_columns("outage", proportion_interval(5000, 10**5), suffix=""),
    }
    rule = StopRule("outage", relative_width=0.1)
    assert rule.reason(row, COST.stops) == "relative_width"
    assert (
        rule.reason(row | {"warning": format_warnings({"outage": FEW_VALUES})}, COST.stops) is None
    )
