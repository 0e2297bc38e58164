"""Weights, band shares, sub-channels, couplings and decoding orders in cost grids."""

import math
import runpy

import numpy as np
import pytest
from scipy import stats

import jdtfl
from jdtfl import InputError, Settings
from jdtfl.system.installation import shipped_folder
from tests.helpers import draw_cells, sweep

maximum_ratio = runpy.run_path(shipped_folder("docs/examples/my_antennas.py"))["maximum_ratio"]
estimated = runpy.run_path(shipped_folder("docs/examples/my_estimate.py"))["estimated"]

# Clients at one distance, where 0.1 W gives a mean SNR of 4.
RING = {"radius_m": 1000, "min_distance_m": 1000, "path_loss": "distance", "path_loss_exponent": 4}
RING["noise_dbm_per_hz"], SNR = 10 * math.log10(0.1 * 1e-12 / 4 / 1e6 * 1000), 4


def full_power(key, cell, settings):
    return cell.power_max_w, None, cell.twin_max_ratio


def sinrs(fading):
    """Of two clients, in many cells."""
    settings = Settings(**RING, fading=fading, selected=2, scheme=full_power, deadline_s=1e6)
    upload_s = jdtfl.solve_many(draw_cells(40_000, settings), settings).upload_s
    return 2 ** (1 / upload_s[upload_s.all(1)]) - 1


def assert_share(happened, chance):
    assert happened.mean() == pytest.approx(chance, abs=4.5 * math.sqrt(0.25 / len(happened)))


def test_four_antennas_give_the_closed_form_of_maximum_ratio_combining():
    """The gain is Gamma(4), and the other client's leak an independent exponential."""
    found = sinrs(maximum_ratio)[:, 0]
    for level in (1, 3, 8):
        noise, odds = level / SNR, level / (1 + level)
        terms = (noise**j / math.factorial(j) * odds**i for j in range(4) for i in range(4 - j))
        assert_share(found > level, math.exp(-noise) / (1 + level) * sum(terms))


def test_an_estimate_gives_the_closed_form_of_sic_with_its_errors_as_noise():
    """The weaker of two exponentials has half their mean, and the stronger adds another to it."""
    error = 0.2
    found = sinrs(lambda *given: estimated(*given, error=error))
    snr = (1 - error) * SNR / (1 + 2 * error * SNR)
    for level in (0.2, 0.5):
        assert_share(found.min(1) > level, both_above(level, snr))


def both_above(level, snr):
    """For a level under 1: P(weak > level and strong > level·(1 + weak))."""
    turn = level / (1 - level)  # from here on, any stronger client will do
    slope = (1 + level) / snr
    before = (
        2
        / (1 + level)
        * math.exp(-level / snr)
        * (math.exp(-slope * level) - math.exp(-slope * turn))
    )
    return before + math.exp(-2 * turn / snr)


@pytest.mark.long
def test_the_objectives_columns_are_what_numpy_makes_of_the_same_cells():
    """The points share their cells, and the baseline is judged by their weights."""
    results = sweep(
        trials=60,
        raw=True,
        figures=True,
        set={"scheme": "fdma", "solver": "optimal", "selected": 2, "energy_weight": 2},
        axes={"latency_weight": [0.5, 3]},
        baseline={"scheme": "proposed", "solver": "closed_form", "latency_weight": 0},
    )
    raw = results.raw().to_table().to_pandas()
    for row in results.rows:
        own = raw[raw.point == row["point"]]
        weight = row["latency_weight"]
        objective = 2 * own.energy_j + weight * own.latency_s
        other_j = own.energy_j - own.energy_j_vs_baseline
        other = 2 * other_j + weight * (own.cost - own.cost_vs_baseline - other_j)
        assert row["objective_mean"] == pytest.approx(objective.mean(), rel=1e-5)
        assert row["objective_excess_mean"] == pytest.approx(
            (objective / other - 1).mean(), abs=1e-5
        )
        assert row["objective_vs_proposed_mean"] == pytest.approx(
            own.objective_vs_proposed.mean(), rel=1e-3
        )
        assert row["objective_low"] < row["objective_mean"] < row["objective_high"]
        assert row["objective_vs_proposed_mean"] > 0
    assert np.diff(results["latency_s_mean"]) < 0 < np.diff(results["energy_j_mean"])
    assert (results.folder / "front.png").exists()


def test_without_weights_the_objective_is_the_energy_and_points_may_differ_in_that():
    results = sweep(trials=500, raw=True, axes={"energy_weight": [1, 3]})
    for end in ("mean", "low", "high"):
        np.testing.assert_allclose(
            results[f"objective_{end}"], results[f"energy_j_{end}"] * [1, 3], 1e-5
        )
    assert "objective" in results.raw().schema.names


@pytest.mark.long
def test_a_grid_plays_the_couplings_sizes_and_subchannels_that_solve_does():
    """Two of the points share their cells, so all three are drawn and played apart."""
    fixed = {"selected": 3, "subchannels": 2, "model_bits": 2e6, "model_bits_spread": 0.9}
    coupled = {"fading": estimated, "solver": "optimal"}
    variants = {"coupled": coupled, "plain": {}, "late": {"deadline_s": 20}}
    results = sweep(trials=12, set=fixed, variants=variants)
    for number, parts in enumerate([coupled, {}]):
        cells, solved = zip(*(results.trial(number, n, **parts) for n in range(12)), strict=True)
        assert (cells[0].coupling is None) == (not parts)
        energies_j = [each.energy_j for each in solved if each.feasible]
        assert results["energy_j_mean"][number] == pytest.approx(np.mean(energies_j), rel=3e-4)
    sizes = np.ravel([cell.model_bits for cell in cells])
    assert stats.kstest(sizes, stats.uniform(2e5, 3.6e6).cdf).pvalue > 1e-4


@pytest.mark.long
@pytest.mark.parametrize("sampling", ["random", "sobol", "rare"])
def test_the_best_order_lowers_the_outage_to_its_closed_form(sampling):
    """Of two clients at one distance, the one that is decoded last needs the SNR γ at p_max.

    The other needs γ·(1 + p_last·g_last), and a client with a larger upload has a larger γ.
    """
    sinrs = np.array([0.2, 1.5])
    fixed = {"selected": 2, "solver": "optimal", "power_min_w": 0, "cycles_per_sample": 1}
    fixed["model_bits"] = list(1e7 * np.log2(1 + sinrs))
    axes = {"decoding_order": ["best", "tolerance"]}
    results = sweep(trials=8192, sampling=sampling, set=RING | fixed, axes=axes)

    def both_reach(*snrs):
        return math.exp(-sum(snrs) / SNR)

    raised = sinrs * (1 + sinrs[::-1])
    served = both_reach(raised[0], sinrs[1]) + both_reach(sinrs[0], raised[1]) - both_reach(*raised)
    for row in results.rows:
        assert row["outage"] == pytest.approx(
            1 - served, abs=row["outage_high"] - row["outage_low"]
        )
    best_j, rule_j = results["energy_j_common_mean"]
    assert best_j < rule_j


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"fading": estimated}, "a coupling: set solver='optimal'"),
        ({"decoding_order": "best", "scheme": "tdma"}, "'best': set solver='optimal'"),
        ({"decoding_order": "best", "solver": "optimal", "selected": 65}, "up to 64 clients"),
        ({"scheme": "fdma", "latency_weight": 1}, "latency_weight above 0: set solver='optimal'"),
        ({"fading": lambda key, links, s: (links.scatter_power,) * 2}, r"coupling .* \(5, 5\)"),
    ],
)
def test_a_grid_refuses_before_any_work(values, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(set=values)
    assert not (tmp_path / "out").exists()
