"""Folders of every format version open, whole. Never redo the ones in tests/fixtures."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jdtfl
from jdtfl.cost.summary import summarise
from jdtfl.cost.task import CostTask
from jdtfl.engine.folder import FORMAT_VERSION
from jdtfl.engine.store import Store
from jdtfl.learning.state import initial_state, make_scenario
from jdtfl.training import checkpoint
from tests.helpers import FIXTURES, sweep, toy_data

VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def opened(version, kind):
    return jdtfl.load(shutil.copytree(FIXTURES / f"format_{version}" / kind, "out"))


@VERSIONS
def test_a_cost_grid_opens_and_resumes(version, monkeypatch):
    results = opened(version, "cost")
    trials = results.raw().to_table().to_pylist()
    assert (results["scheme"].tolist(), results["trials"].tolist(), len(trials)) == (
        ["proposed", "oma"],
        [50, 50],
        100,
    )
    stored = next(t for t in trials if t["point"] == results["point"][1] and t["cost"])
    assert results.trial(1, stored["trial"])[1].cost == pytest.approx(stored["cost"], rel=1e-5)
    assert all(path.exists() for path in results.plot())
    computed, compute = [], CostTask.compute
    monkeypatch.setattr(
        CostTask, "compute", lambda t, u, at: computed.extend(u) or compute(t, u, at)
    )
    resumed = sweep(trials=50, raw=True, axes={"scheme": ["proposed", "oma"]})
    assert [unit.point for unit in computed] == list(resumed.manifest["comparisons"])
    assert resumed["cost_mean"].tolist() == results["cost_mean"].tolist()


@VERSIONS
def test_a_training_grid_opens_from_its_tables_or_its_work(version):
    results = opened(version, "train")
    assert (len(results.runs.rows), len(results.curves.rows)) == (2, 3)
    assert all(path.exists() for path in results.plot())
    Path("out/summary.csv").unlink()
    assert jdtfl.load("out")["accuracy_mean"] == results["accuracy_mean"]


@pytest.mark.parametrize(("version", "kind"), [(1, "run"), (2, "run"), (2, "run_with_state")])
def test_a_run_and_its_checkpoint_open(version, kind):
    run = opened(version, kind)
    assert (run.reputation.shape, run.model()["params"]["Dense_1"]["kernel"].shape) == (
        (3, run.manifest["settings"]["clients"]),
        (128, 10),
    )
    assert all(path.exists() for path in run.plot())
    settings, data = (
        jdtfl.Settings(**run.manifest["settings"]),
        jdtfl.load_data("custom", toy_data()),
    )
    like = jax.eval_shape(
        lambda key: initial_state(make_scenario(key, settings, data), settings, data),
        jax.random.key(0),
    )
    state, records = checkpoint.restore(next(Path("out/work").glob("*.npz")), like)
    assert (state.round, records["accuracy"].tolist()) == (3, run["accuracy"].tolist())
    if state.ledger is not None:
        ages = np.ones(settings.clients, int)
        for row in run.rows:
            ages += 1
            silent = {*row["straggled"].split(), *row["sat_out"].split()}
            ages[[int(client) for client in row["selected"].split() if client not in silent]] = 1
        assert state.ledger.age.tolist() == ages.tolist()


@VERSIONS
def test_a_reproduction_opens(version):
    result = opened(version, "reproduction")
    assert [claim["verdict"] for claim in result.claims] == ["holds", "holds", "fails"]
    assert (len(result.rows), result["effect_mean"][0]) == (21, 100)
    assert jdtfl.load(result.folder / "grids/fig4")["trials"].tolist() == [2000]


@pytest.mark.parametrize("sampling", ["sobol", "rare"])
def test_a_sampled_grid_opens_from_its_work_and_tops_up(sampling):
    results = opened(2, sampling)
    stored = next(trial for trial in results.raw().to_table().to_pylist() if trial["cost"])
    assert results.trial(0, stored["trial"])[1].cost == pytest.approx(stored["cost"], rel=1e-4)
    Path("out/summary.csv").unlink()
    assert jdtfl.load("out")["outage"] == pytest.approx(results["outage"])
    longer = sweep(sampling=sampling, trials=150, raw=True)
    assert (longer["point"], longer["trials"]) == (results["point"], 150)


def test_a_grid_on_recorded_cells_opens_without_their_file():
    results = opened(2, "channels")
    stored = next(
        t
        for t in results.raw().to_table().to_pylist()
        if t["point"] == results["point"][1] and t["cost"]
    )
    assert results.trial(1, stored["trial"])[1].cost == pytest.approx(stored["cost"], rel=1e-4)
    assert results.figure().axes[0].lines[0].get_xdata().tolist() == [20, 23]
    Path("cells.csv").write_bytes(
        b"cell,Path loss [dB],samples\n1,112.5,900\n1,121.3,1200\n2,118,700\n2,inf,800\n"
        b"3,104.25,1500\n3,125,600\n3,119,1000\n"
    )
    again = sweep("new", channels="cells.csv", set={"power_max_w": "23 dBm"})
    assert again["point"] == results["point"][1]


def test_work_without_a_third_moment_says_so_until_it_is_topped_up():
    old = opened(1, "cost")
    grid = {"raw": True, "axes": {"scheme": ["proposed", "oma"]}}
    assert "warning" not in old
    again = sweep(trials=50, **grid)
    assert again["cost_high"] == pytest.approx(old["cost_high"], rel=1e-12)
    topped_up, fresh = sweep(trials=5000, **grid), sweep("fresh", trials=5000, **grid)
    assert set(topped_up["warning"]) == {""}
    for column in ("cost_mean", "cost_low", "cost_high"):
        assert topped_up[column] == pytest.approx(fresh[column], abs=0.002)

    (tally,) = Store(Path("fresh/work")).of_point(fresh["point"][1]).values()
    as_released = {name: sample[:3] for name, sample in tally["moments"].items()}
    row = summarise([{"counts": tally["counts"], "moments": as_released}])
    assert row["warning"] == "skew unknown: energy_j latency_s cost cost_vs_proposed objective"
