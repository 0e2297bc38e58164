"""Sobol and rare sampling, against NumPy on their raw trials and against theory."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jdtfl
from jdtfl.cost import batch, sampling
from jdtfl.cost.importance import MAX_WEIGHT
from jdtfl.cost.intervals import estimate_of
from jdtfl.cost.summary import summarise
from jdtfl.engine.stats import interval_in
from jdtfl.engine.task import WorkUnit
from jdtfl.grids.jobs import prepare_job
from jdtfl.numerics.streams import words_of
from jdtfl.radio import rician_quantiles
from tests.cost import one_client
from tests.cost.test_sweep import assert_same_summary
from tests.helpers import finish_on_hosts, grid_of, long, sweep

BOTH = pytest.mark.parametrize("name", ["sobol", "rare"])
SCHEMES = {"scheme": ["proposed", "oma"]}
SMALL = {"radius_m": 20, "min_distance_m": 1, "power_min_w": 0}
TRIALS = 2**17


def raw_of(results, row):
    frame = results.raw().to_table().to_pandas()
    return frame[frame.point == results["point"][row]].set_index("trial").sort_index()


def tallies_of(name, units, **values):
    task = prepare_job(grid_of({"sampling": name, "set": {"solver": "closed_form", **values}})).task
    return task.compute([WorkUnit(task.ids[0], *ends) for ends in units], None)


@BOTH
def test_a_topped_up_grid_is_what_numpy_makes_of_its_raw_trials(name):
    grid = {"sampling": name, "raw": True, "axes": SCHEMES, "seed": 3}
    sweep(trials=1013, **grid)
    results = sweep(trials=40_001, **grid)
    assert_same_summary(results, sweep("unbroken", trials=40_001, **grid | {"raw": False}))
    raw, row = raw_of(results, 1), jdtfl.load("out").rows[1]
    assert (raw.index.tolist(), "weight" in raw) == (list(range(40_001)), name == "rare")
    raw["outage"] = (raw.status != "feasible").astype(float)
    for column in ("outage", "cost", "cost_vs_proposed"):
        own = raw.dropna(subset=column)
        values = own[column].to_numpy(float)
        weights = own.weight.to_numpy(float) if name == "rare" else np.ones(len(own))
        mean, low, high = interval_in(row, column)
        assert mean == pytest.approx(np.average(values, weights=weights), rel=1e-5)
        errors = weights * (values - mean) / weights.sum()
        errors = np.bincount(own.index % 32, errors) if name == "sobol" else errors
        width = 2 * stats.t.ppf(0.975, len(errors) - 1) * len(errors) ** 0.5 * errors.std(ddof=1)
        assert high - low == pytest.approx(width, rel=0.04), column
    for index in raw.dropna().index[[0, 700, -1]]:
        assert results.trial(1, index)[1].cost == pytest.approx(raw.cost[index], rel=1e-4)
    if name == "rare":
        sizes = [w.sum() ** 2 / (w**2).sum() for w in (raw.weight, raw.weight[raw.outage > 0])]
        assert [row["effective_trials"], row["effective_outages"]] == pytest.approx(sizes, rel=1e-4)
        assert raw.weight.max() <= MAX_WEIGHT
        assert raw.weight.mean() == pytest.approx(1, abs=5 * float(raw.weight.sem()))


@pytest.mark.long
@pytest.mark.parametrize("name", ["sobol", "rare"])
def test_an_accelerator_gets_the_cpus_summary(name, tune_for, monkeypatch):
    grid = {"sampling": name, "trials": 3001, "set": {"selected": 2}}
    expected = sweep("cpu", chunk=100, **grid)
    tune_for("gpu")
    monkeypatch.setattr(batch, "chunk_size", lambda *_: 1000)
    assert_same_summary(sweep("gpu", **grid), expected)


@pytest.mark.long
def test_several_hosts_and_devices_get_the_same_summary():
    Path("grids").mkdir()
    for name in ("sobol", "rare"):
        Path(f"grids/{name}.toml").write_text(
            f'sampling = "{name}"\ntrials = 150_001\n[set]\nsolver = "closed_form"\n'
            '[axes]\nscheme = ["proposed", "oma"]'
        )
    finish_on_hosts(2, "sweep", "--grid", "grids", "--out", "out", JAX_NUM_CPU_DEVICES="3")
    for name, found in jdtfl.load("out").parts.items():
        assert_same_summary(found, sweep(name, sampling=name, trials=150_001, axes=SCHEMES))


@pytest.mark.long
def test_padding_cells_to_share_a_kernel_does_not_change_the_tilt():
    grid = {"sampling": "rare", "trials": 5000}
    together, alone = (sweep(f"{n}", axes={"selected": n}, **grid) for n in ([2, 3], [2]))
    for column in ("outage", "cost_mean", "effective_trials"):
        assert together[column][0] == pytest.approx(alone[column][0], rel=1e-5)


def test_each_sampling_is_other_work():
    ids = {prepare_job(grid_of({"sampling": name})).task.ids[0] for name in sampling.SAMPLINGS}
    assert len(ids) == 3
    assert prepare_job(grid_of({})).task.ids[0] in ids
    sweep(trials=5000)
    with pytest.raises(jdtfl.InputError, match="sampling was random, now sobol"):
        sweep(trials=5000, sampling="Sobol")


@pytest.mark.parametrize(
    "values", [{}, long({"fading": "rician"}), long({"shadowing_db": 4})], ids=str
)
def test_sobol_is_worth_six_times_the_trials_for_outage(values):
    outage = estimate_of(tallies_of("sobol", [(0, TRIALS)], **values), "outage")
    assert outage.mean * (1 - outage.mean) / TRIALS > 6 * outage.error**2


@pytest.mark.parametrize("rician_k", [0, 3, 25, 1e4])
def test_the_table_of_rician_quantiles_is_that_of_a_quadrature(rician_k):
    rayleigh_power = np.geomspace(1e-6, 10, 15)
    table = jnp.float32(rician_quantiles.quantile_table(rician_k))
    power, phase = np.float64(
        rician_quantiles.rician_scatter(jnp.float32(rayleigh_power), table, rician_k)
    )
    direct = np.sqrt(rician_k)

    def density(x):
        return 2 * x * np.exp(-((x - direct) ** 2)) * special.i0e(2 * x * direct)

    amplitudes = direct + np.sqrt(power) * np.cos(phase)
    below = [integrate.quad(density, max(direct - 10, 0), x, epsabs=0)[0] for x in amplitudes]
    np.testing.assert_allclose(below, -np.expm1(-rayleigh_power), rtol=3e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "baseline",
    [
        {"deadline_s": 12},
        {"rician_k": 0.5, "shadowing_db": 1},
    ],
    ids=["the same channel", "another channel"],
)
def test_sobol_keeps_the_law_and_the_pairs_of_a_shadowed_rician_client(baseline):
    values = {"selected": 1, "fading": "rician", "shadowing_db": 8}
    grid = {"trials": TRIALS, "set": values, "baseline": baseline}
    results, random = sweep(sampling="sobol", raw=True, **grid), sweep("random", **grid).rows[0]
    row, raw = results.rows[0], raw_of(results, 0).dropna()
    outage, expected = interval_in(row, "outage"), one_client.outage(results.settings(0))
    assert outage.mean == pytest.approx(expected, abs=2.5 * outage.half)
    ours, theirs = (interval_in(each, "cost_vs_baseline") for each in (row, random))
    assert ours.mean == pytest.approx(theirs.mean, abs=2.3 * np.hypot(ours.half, theirs.half))
    assert row["paired_baseline"] == pytest.approx(random["paired_baseline"], abs=2 * TRIALS**0.5)
    index = raw.cost.idxmax()
    assert results.trial(0, index)[1].cost == pytest.approx(raw.cost[index], rel=1e-3)


def test_sobol_cells_are_nested_and_have_the_law_of_random_ones():
    def cells(name, clients):
        settings = jdtfl.Settings(selected=clients, shadowing_db=6, fading="rician")
        sampler, table = sampling.sampler_of(name, settings)

        def cell(number):  # each from a scramble of its own
            trial = sampling.Trial.at(words_of(1), jnp.stack([number, 33 * number]))
            return sampling.sampled_cell(sampler, trial, settings, jax.device_put(table))[0]

        return jax.device_get(jax.jit(jax.vmap(cell))(jnp.arange(4096, dtype=jnp.uint32)))

    clients = sampling.SOBOL_CLIENTS + 2
    few, many, random = cells("sobol", 3), cells("sobol", clients), cells("random", clients)
    for field in ("gain", "samples"):
        small, ours, theirs = (getattr(cell, field) for cell in (few, many, random))
        np.testing.assert_allclose(ours[:, :3], small, rtol=1e-5)
        np.testing.assert_allclose(ours[:, -2:], theirs[:, -2:], rtol=1e-5)
        assert stats.ks_2samp(ours[:, :-2].ravel(), theirs[:, :-2].ravel()).pvalue > 1e-5
    ranks = stats.spearmanr(np.hstack([many.gain, many.samples])).statistic
    assert np.abs(ranks - np.eye(2 * clients)).max() < 5.5 / 64


@pytest.mark.parametrize(
    "values",
    [
        {"power_max_w": 0.15},
        {"fading": "rician", "rician_k": 10, "shadowing_db": 4, "power_max_w": 2e-4},
        {"fading": "nakagami", "nakagami_m": 3, "power_max_w": 8e-6},
    ],
    ids=["rayleigh", "rician", "nakagami"],
)
def test_one_outage_in_ten_million_is_the_theorys_within_5_percent(values):
    values = {"selected": 1, **SMALL, **values}
    (row,) = sweep(sampling="rare", trials=TRIALS, set=values).rows
    outage, expected = interval_in(row, "outage"), one_client.outage(jdtfl.Settings(**values))
    assert 5e-8 < expected < 2e-7
    assert outage.half < 0.05 * outage.mean
    assert outage.mean == pytest.approx(expected, abs=2.3 * outage.half)  # 4.5 standard errors
    assert row["warning"] == ""


def test_rare_outages_of_five_clients_under_a_users_scheme():
    """Under OMA at full power and speed, a client fails as it would alone on its band."""

    def flat_out(key, cell, settings):
        return cell.power_max_w, cell.freq_max_hz, cell.twin_max_ratio

    values = SMALL | {"power_max_w": 1}
    scheme = jdtfl.Scheme(flat_out, access="oma")
    outage = estimate_of(tallies_of("rare", [(0, TRIALS)], scheme=scheme, **values), "outage")
    expected = 5 * one_client.outage(jdtfl.Settings(bandwidth_hz=2e5, **values))
    assert 1.96 * outage.error < 0.05 * expected < 1e-8
    assert outage.mean == pytest.approx(expected, abs=4.5 * outage.error)


@BOTH
def test_means_are_those_of_a_quadrature(name):
    row = summarise(tallies_of(name, [(0, TRIALS)], selected=1, samples_max=520))
    settings = jdtfl.Settings(selected=1, samples_max=520)
    for column, mean in (
        one_client.means(settings) | {"outage": one_client.outage(settings)}
    ).items():
        found = interval_in(row, column)
        assert found.mean == pytest.approx(mean, abs=2.5 * found.half), column
        assert found.half < 0.05 * mean


def test_the_command_stops_at_a_relative_width_and_marks_its_doubts(cli):
    Path("grid.toml").write_text(
        '[set]\nsolver = "closed_form"\nradius_m = 20\nmin_distance_m = 1\npower_min_w = 0\n'
        '[axes]\npower_max_w = [0.01, 1]\nscheme = ["proposed", "oma"]'
    )
    common = ("sweep", "--grid", "grid.toml", "--sampling", "rare", "--out", "out")
    output = cli(*common, "--trials", 300, "--out", "short")[1]
    assert "(few values)" in output
    assert "eff. outages" in output
    code, output, _ = cli(
        *common, "--trials", 1e9, "--stop-metric", "outage", "--stop-relative-width", 0.1
    )
    results = jdtfl.load("out")
    assert (code, "?" in output, set(results["stop_reason"])) == (0, False, {"relative_width"})
    assert f"{results['outage'][-1]:.2e} ± " in output
    widths = (results["outage_high"] - results["outage_low"]) / results["outage"]
    assert ((widths > 0.07) & (widths <= 0.1)).all()
    looser = cli(*common, "--trials", 1e9, "--stop-metric", "outage", "--stop-relative-width", 0.2)
    assert "a stricter stop rule" in looser[2]


@pytest.mark.long
def test_the_outage_preset_reaches_1e_7_and_agrees_with_theory(optimised):
    results = jdtfl.run_grid("outage", out="out", progress=False, figures=False)
    assert (set(results["warning"]), results["unsolved"].sum()) == ({""}, 0)
    five, one = results.parts["five_clients"], results.parts["one_client"]
    for scheme in ("proposed", "oma", "tdma"):
        assert five["outage"][five["scheme"] == scheme].min() < 1.2e-7
    for number, row in enumerate(one.rows):
        outage, expected = interval_in(row, "outage"), one_client.outage(one.settings(number))
        assert outage.mean == pytest.approx(expected, abs=2.3 * outage.half)
