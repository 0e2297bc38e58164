"""Which cells count as outages, and what their intervals allow for."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jdtfl
from jdtfl import Cell, Settings
from jdtfl.cost.missed_outages import may_fail_at_any_gain, missed_outage_bound, sufficient_gain
from jdtfl.engine.files import file_digest, write_csv
from jdtfl.engine.stats import interval_in
from jdtfl.radio.path_loss import free_space_gain_at_1m
from jdtfl.settings.text import plain_settings
from tests import reference
from tests.helpers import TOY, sweep, toy_data

SLOW_SERVER = {"server_freq_hz": 5e8, "freq_max_hz": 1.2e9}
TINY = {"radius_m": 20, "min_distance_m": 1, "power_min_w": 0, "power_max_w": 1}


def full_power(key, cell, settings):
    return cell.power_max_w, None, cell.twin_max_ratio


def as_released(results, **wrong):
    """The folder with these columns in its table, and none of today's corrections."""
    write_csv(results.folder / "summary.csv", [row | wrong for row in results.rows])
    tables = {"summary": file_digest(results.folder / "summary.csv")}
    manifest = results.manifest | {"corrected": ["intervals"], "tables": tables}
    (results.folder / "manifest.json").write_text(json.dumps(manifest))
    return results.folder


def pool_of(links, seed):
    rng = np.random.default_rng(seed)
    gain = free_space_gain_at_1m(1e9) * rng.uniform(10**2, 500**2, links) ** -1.88
    return gain * rng.exponential(size=links)


@pytest.mark.parametrize("sampling", ["random", "sobol", "rare"])
def test_a_cell_that_algorithm_2_does_not_serve_is_an_outage(sampling, caplog):
    results = sweep(trials=20_000, sampling=sampling, set=SLOW_SERVER)
    (row,) = results.rows
    assert interval_in(row, "outage") == pytest.approx([0.846] * 3, abs=0.02)
    assert (row["unsolved"], row["failed_not_found"] > 1000) == (0, True)
    old = as_released(results, outage=0.37, unsolved=row["failed_not_found"])
    assert jdtfl.load(old).rows == results.rows
    assert "It is corrected here" in caplog.text


@pytest.mark.long
@pytest.mark.parametrize(
    "values", [{"scheme": full_power}, {"power_min_w": 1}], ids=["own", "ours"]
)
def test_outages_from_equal_gains_are_found_and_covered(values):
    """Counting 10⁸ random trials gives 4.05e-6, within 10%."""
    results = sweep(trials=2**20, sampling="rare", set=TINY | {"model_bits": 3.2e6} | values)
    mean, low, high = interval_in(results.rows[0], "outage")
    assert 2.5e-6 < mean < 1.2e-5
    assert 1e-6 < low < 4.4e-6 < high < 3e-5
    assert high > 3.68 * 2 / 2**20


@pytest.mark.long
def test_the_broad_mixture_weighs_its_cells_rightly():
    grid = {"trials": 2**16, "set": {"scheme": full_power, "shadowing_db": 4, "selected": 3}}
    broad, plain = sweep("a", sampling="rare", raw=True, **grid), sweep("b", **grid)
    raw = broad.raw().to_table().to_pandas().set_index("trial")
    assert raw.weight.max() <= 2
    assert raw.weight.mean() == pytest.approx(1, abs=5 * float(raw.weight.sem()))
    for name in ("outage", "cost"):
        one, other = (interval_in(results.rows[0], name) for results in (broad, plain))
        assert one.mean == pytest.approx(other.mean, abs=2.5 * np.hypot(one.half, other.half))
    for index, cost in raw.cost.dropna()[:12].items():
        assert broad.trial(0, index, scheme=full_power)[1].cost == pytest.approx(cost, rel=1e-3)


def test_outages_that_no_tilt_can_find_are_within_the_interval():
    def sometimes_silent(key, cell, settings):
        power_w = jnp.where(jax.random.uniform(key) < 1e-5, 0, cell.power_max_w)
        return power_w, None, cell.twin_max_ratio

    results = sweep(trials=2**14, sampling="rare", set=TINY | {"scheme": sometimes_silent})
    assert results["outage_low"] < 1e-5 < results["outage_high"]
    assert " [" in results._repr_html_()
    assert jdtfl.load(as_released(results, outage_high=1e-7))["outage_high"] > 1e-5


@given(
    st.sampled_from(["proposed", "no_twin", "oma", "tdma", "fdma"]),
    st.integers(1, 6),
    st.floats(5, 7),
    st.sampled_from([0, 0.01, 0.05]),
    st.lists(st.floats(0, 3), min_size=6, max_size=6),
)
def test_no_cell_above_the_sufficient_gain_fails(scheme, clients, log_bits, least_w, log_spread):
    settings = Settings(
        scheme=scheme, selected=clients, model_bits=10**log_bits, power_min_w=least_w
    )
    if np.isinf(gain := sufficient_gain(settings)):
        assert may_fail_at_any_gain(settings)
        return
    for spread in (np.zeros(clients), np.array(log_spread[:clients])):
        cell = {"gain": 1.001 * gain * 10**spread, "samples": [1500] * clients}
        assert reference.clients_can_finish(reference.model(cell, settings), settings.deadline_s)


@pytest.mark.parametrize(
    "values",
    [{}, {"power_min_w": 0.05}, {"subchannels": 2}, {"server_freq_hz": 8e8, "freq_max_hz": 2e9}],
)
def test_under_noma_equal_gains_just_below_the_sufficient_one_fail(values):
    settings = Settings(solver="closed_form", model_bits=2e6, **values)
    gain = sufficient_gain(settings)
    served = [jdtfl.solve(Cell([gain * by] * 5, 1500), settings).feasible for by in (0.99, 1.01)]
    assert served == [False, True]


def test_what_may_be_missed_is_tiny_only_where_the_tilt_is_proven():
    def unseen(**values):
        return missed_outage_bound(2**17, 4, plain_settings(Settings(**TINY | values), "cost"))

    assert unseen() == unseen(decoding_order="best") < 1e-9
    unproven = {"freq_max_hz": 1e9}, {"decoding_order": "gain_per_cycle"}
    for values in ({"scheme": "random"}, {"scheme": full_power}, *unproven):
        assert unseen(**values) == pytest.approx(3.689 * 4 / 2**17, rel=1e-3)


def test_the_intervals_of_a_pool_hold_the_law_that_it_came_from():
    rows = [
        sweep(f"pool{seed}", trials=20_000, channels=pool_of(300, seed)).rows[0]
        for seed in range(20)
    ]
    for name, truth in {"outage": 0.12, "energy_j": 5.07}.items():
        means, low, high = np.array([interval_in(row, name) for row in rows]).T
        assert ((low < truth) & (truth < high)).sum() >= 16
        assert np.median(high - low) < 4 * 2 * 1.96 * means.std()


def test_a_pool_widens_the_intervals_alone_and_holds_up_no_stop():
    results = sweep(trials=10**8, channels=pool_of(300, 0), stop={"width": 0.2}, raw=True)
    (row,), cost = results.rows, results.raw().to_table()["cost"].drop_null().to_numpy()
    assert row["cost_mean"] == pytest.approx(cost.mean(dtype=float), rel=1e-5)
    assert (row["stop_reason"], row["cost_high"] - row["cost_low"] > 1) == ("width", True)
    assert jdtfl.load(as_released(results, cost_low=row["cost_mean"])).rows == results.rows
    for path in Path("out/work").glob("*.json"):
        path.unlink()
    assert jdtfl.load("out")["cost_low"] == row["cost_mean"]


@pytest.mark.long
def test_training_runs_on_a_pool_allow_for_it_too():
    grid = {"task": "train", "trials": 3, "set": TOY | {"rounds": 2}, "data": toy_data()}
    results = sweep(**grid, channels=pool_of(24, 0))
    values = results.runs["accuracy"]
    half = 4.303 * values.std(ddof=1) * np.sqrt(1 / 3 + 8 / 24)
    assert results["accuracy_low"][0] == pytest.approx(max(values.mean() - half, 0), rel=1e-3)
