import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jdtfl
from jdtfl import Status
from jdtfl.cost import programs
from jdtfl.cost import task as cost_task
from jdtfl.cost.batch import chunk_size
from jdtfl.cost.summary import summarise
from jdtfl.cost.tail_bounds import tail_bounds_of
from jdtfl.engine.stats import Moments, interval_in
from jdtfl.engine.task import WorkUnit
from jdtfl.grids.jobs import prepare_job
from jdtfl.numerics.streams import trial_key, words_of
from tests.cost import one_client
from tests.helpers import draw_cells, draw_from, grid_of, long, solve_batch, sweep

_trial_keys = jax.jit(jax.vmap(trial_key, (None, None, 0)))


def cells_of(settings, start, stop, seed=0):
    keys = _trial_keys(words_of(seed), words_of(start), np.arange(stop - start))
    return draw_from(keys, settings)


def assert_same_summary(one, other):
    assert len(one.rows) == len(other.rows)
    for name in one.keys() - {"point", "stop_reason", "scheme", "solver_used", "warning"}:
        np.testing.assert_allclose(one[name], other[name], rtol=2e-5, atol=2e-6, err_msg=name)


def test_the_summary_is_what_numpy_makes_of_the_same_cells(default_flags):
    results = sweep(trials=40_001, seed=7, set={"scheme": "oma"}, baseline={"deadline_s": 12})
    settings, (row,) = results.settings(0), results.rows
    cells = cells_of(settings, 0, 40_001, seed=7)
    own, proposed, baseline = (
        jax.device_get(solve_batch(cells, settings.replace(**c)))
        for c in ({}, {"scheme": "proposed"}, {"deadline_s": 12})
    )
    paired, both = own.feasible & proposed.feasible, own.feasible & baseline.feasible
    assert [row[n] for n in ("trials", "feasible", "paired", "paired_baseline")] == [
        40_001,
        own.feasible.sum(),
        paired.sum(),
        both.sum(),
    ]
    assert row["failed_radio"] == (own.status == Status.RADIO).sum()
    samples = {name: getattr(own, name)[own.feasible] for name in ("energy_j", "latency_s", "cost")}
    samples |= {
        "cost_vs_proposed": (own.cost - proposed.cost)[paired],
        "energy_excess": own.energy_j[both] / baseline.energy_j[both] - 1,
    }
    tail_bounds = tail_bounds_of(settings, settings.replace(deadline_s=12))
    tail_bounds["energy_excess"] = 1, tail_bounds["energy_j"][1] / row["energy_j_mean"]
    for name, values in samples.items():
        assert row[f"{name}_mean"] == pytest.approx(values.mean(dtype=float), rel=1e-5)
        expected = Moments.of(values).estimate().interval()
        down, up = np.divide(tail_bounds[name], len(values))
        mean, low, high = interval_in(row, name)
        assert [mean - low, high - mean] == pytest.approx(
            np.hypot(np.diff([expected.low, expected.mean, expected.high]), [down, up]), rel=1e-3
        )


def test_the_outage_of_one_rayleigh_client_is_the_analytic_one(optimised):
    results = sweep(trials=2_000_000, set={"selected": 1}, axes={"model_bits": [1e4, 1e6, 3e7]})
    for number, outage in enumerate(results["outage"]):
        expected = one_client.outage(results.settings(number))
        assert outage == pytest.approx(expected, abs=5 * np.sqrt(expected * (1 - expected) / 2e6))


@pytest.mark.parametrize(
    "values",
    [
        {},
        long({"radius_m": 100, "samples_min": 1000, "samples_max": 1000}),
        long({"radius_m": 20, "power_min_w": 0, "model_bits": 4e6}),
    ],
    ids=["skewed", "with extremes that most repeats miss", "with rare fall-backs"],
)
def test_the_intervals_of_real_sweeps_cover(optimised, values):
    task = prepare_job(grid_of({"set": {"solver": "closed_form", **values}})).task
    tallies = task.compute(
        [WorkUnit(task.ids[0], n * 700, (n + 1) * 700) for n in range(1500)], None
    )
    truth, rows = summarise(tallies), [summarise([tally]) for tally in tallies]
    assert {row["warning"] for row in rows} == {""}
    for name in ("energy_j", "latency_s", "outage"):
        mean = interval_in(truth, name).mean
        assert np.mean([row[f"{name}_low"] <= mean <= row[f"{name}_high"] for row in rows]) > 0.92


def test_the_chunk_size_does_not_matter():
    assert_same_summary(sweep(out="a", trials=33_333), sweep(out="b", trials=33_333, chunk=7))


def test_padding_cells_to_share_a_kernel_does_not_matter():
    together = sweep(out="a", trials=5000, set={"scheme": "oma"}, axes={"selected": [5, 6]})
    alone = sweep(out="b", trials=5000, set={"scheme": "oma"}, axes={"selected": [5]})
    assert_same_summary(
        alone, jdtfl.Results(together.folder, together.manifest, {"summary": together.rows[:1]})
    )


def test_one_compilation_for_each_stage(no_programs):
    axes = {
        "model_bits": [1e6, 2e6, 3e6],
        "samples_max": [900, 1500],
        "selected": [5, 6],
        "scheme": ["proposed", "no_twin", "oma"],
    }
    assert len(sweep(trials=5000, axes=axes).rows) == 36
    sweep(out="again", trials=70_001, seed=3, axes=axes, set={"deadline_s": 8})
    compiled = sorted(function.__name__ for function, *_ in programs._executables)
    assert compiled == ["draw_blocks", "solve_blocks", "solve_blocks", "tally_blocks"]


def test_trials_past_32_bits_are_new_ones():
    task, start = prepare_job(grid_of({"set": {"solver": "closed_form"}})).task, 2**32 - 50
    crossing = summarise(task.compute([WorkUnit(task.ids[0], start, start + 100)], None))
    settings = jdtfl.Settings(solver="closed_form")
    cells = cells_of(settings, start, start + 100)
    solved = solve_batch(cells, settings)
    assert crossing["cost_mean"] == pytest.approx(
        float(solved.cost.mean(where=solved.feasible)), rel=1e-5
    )
    assert not (cells.gain[50:] == cells_of(settings, 0, 50).gain).any()


@pytest.mark.parametrize("axes", [{}, {"model_bits": [1e6, 2e6]}], ids=["lone", "sharing"])
@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_the_chunk_shrinks_after_running_out_of_memory(monkeypatch, caplog, axes, error):
    expected, executable = sweep(out="a", trials=9000, axes=axes), programs.executable

    def small_device(function, form, block, *like):
        if block > 4096:
            raise error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return executable(function, form, block, *like)

    monkeypatch.setattr(programs, "executable", small_device)
    assert_same_summary(sweep(out="b", trials=9000, axes=axes, chunk=16384), expected)
    assert "halving" in caplog.text


def test_the_chunk_follows_an_accelerators_memory(monkeypatch):
    class Accelerator:
        platform = "gpu"

        def __init__(self, gigabytes):
            self.memory_stats = lambda: {"bytes_limit": gigabytes * 2**30, "bytes_in_use": 0}

    monkeypatch.setenv("JDTFL_TUNE_FOR", "gpu")
    chunks = []
    for gigabytes, clients in ((1, 64), (4, 64), (4, 16)):
        monkeypatch.setattr(jax, "local_devices", lambda g=gigabytes: [Accelerator(g)])
        chunks.append(chunk_size(clients, "optimal", 4))
    assert chunks[2] == 4 * chunks[1] == 16 * chunks[0]


def test_points_stop_by_width_or_outages_and_say_why(optimised):
    results = sweep(
        trials=300_000,
        axes={"model_bits": [1e3, 5e5, 3e6]},
        stop={"width": 0.05, "outages": 20_000},
    )
    assert list(results["stop_reason"]) == ["width", "width", "outages"]
    assert (results["cost_high"] - results["cost_low"])[:2].max() <= 0.05
    assert results["trials"][2] == 65_536
    assert sweep(out="short", trials=2000, stop={"width": 1e-4})["stop_reason"][0] == "trials"


def test_raw_trials_add_up_to_the_summary_and_can_be_rebuilt():
    sweep(trials=35_000, axes={"scheme": ["proposed", "oma"]})
    sweep(trials=40_000, axes={"scheme": ["proposed", "oma"]}, raw=True)
    results = jdtfl.load("out")
    frame = results.raw().to_table().to_pandas()
    oma = frame[frame.point == results["point"][1]].set_index("trial").sort_index()
    assert oma.index.tolist() == list(range(40_000))
    assert oma.cost.astype(float).mean() == pytest.approx(results["cost_mean"][1], rel=1e-6)
    assert (oma.status == "radio").sum() == results["failed_radio"][1] == oma.cost.isna().sum()
    for index in oma.dropna().index[[0, -1]]:
        assert results.trial(1, index)[1].cost == pytest.approx(oma.cost[index], rel=1e-5)


def test_a_folder_loads_into_pandas_and_redraws_without_computing(monkeypatch):
    names = ["=1+1", "007", "_cost $x^{$ <b>", "../up"]
    ran = sweep(
        trials=5000,
        axes={"model_bits": [1e6, 1e12]},
        variants={name: {"deadline_s": 9 + n} for n, name in enumerate(names)},
    )
    monkeypatch.setattr(cost_task.CostTask, "compute", None)
    loaded = jdtfl.load("out")
    pd.testing.assert_frame_equal(pd.DataFrame(loaded), pd.DataFrame(ran))
    assert list(loaded["variant"][:4]) == names
    assert np.isnan(loaded["cost_mean"][4:]).all()
    assert (loaded["outage"][4:] == 1).all()
    header, first = Path("out/summary.csv").read_text().splitlines()[:2]
    assert header.startswith(
        "model_bits,variant,trials,feasible,paired,unsolved,outage,outage_low,outage_high,energy_j_mean"
    )
    assert first.startswith("1000000.0,'=1+1,")
    assert [(path.name, path.read_bytes()[1:4]) for path in loaded.plot()] == [
        ("cost.png", b"PNG"),
        ("cost.pdf", b"PDF"),
    ]
    manifest = json.loads(Path("out/manifest.json").read_text())
    assert (manifest["versions"]["jax"], manifest["seed"], manifest["precision"]) == (
        jax.__version__,
        0,
        "float32",
    )
    assert manifest["settings"]["bandwidth_hz"] == 1e6


def test_solve_many_equals_vmap():
    settings = jdtfl.Settings(solver="closed_form", scheme="random")
    cells = draw_cells(20_001, settings)
    many, expected = (
        jdtfl.solve_many(cells, settings, ["energy_j", "power_w"]),
        solve_batch(cells, settings),
    )
    np.testing.assert_allclose(many.energy_j, expected.energy_j, rtol=1e-5)
    np.testing.assert_allclose(many.power_w, expected.power_w, rtol=1e-5)
    assert many.status is None


@pytest.mark.parametrize("law", ["distance", "macro_cell"])
def test_a_law_that_shares_the_default_kernel_keeps_its_gains(law):
    results = sweep(trials=40, raw=True, set={"path_loss": law, "path_loss_exponent": 4.5})
    stored = results.raw().to_table().to_pylist()[:10]
    rebuilt = [float(results.trial(0, row["trial"])[1].cost) for row in stored]
    assert rebuilt == pytest.approx([row["cost"] or 0 for row in stored], rel=1e-3)
