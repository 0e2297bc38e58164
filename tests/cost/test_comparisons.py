"""Means over the cells that all the compared schemes serve, and the solver that each one gets."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jdtfl
from jdtfl.cost import batch
from jdtfl.cost.task import CostTask
from jdtfl.engine.interval_warnings import warnings_in
from jdtfl.engine.stats import interval_in
from jdtfl.grids.jobs import prepare_job
from jdtfl.results.display import console_tables
from tests.cost.test_sweep import assert_same_summary
from tests.helpers import FIXTURES, finish_on_hosts, grid_of, long, sweep

SCHEMES = {"scheme": ["proposed", "oma", "random"]}


def raw_of(results, column):
    """A row for each point and a column for each trial."""
    frame = results.raw().to_table().to_pandas()
    table = frame.pivot(index="point", columns="trial", values=column)
    return table.loc[results["point"]].to_numpy(float)


def assert_common_means(results, measures, with_say):
    common = np.isfinite(raw_of(results, "cost")[with_say]).all(0)
    weights = raw_of(results, "weight") if results.manifest["sampling"] == "rare" else 1
    for name in measures:
        values = raw_of(results, name)
        counted = np.isfinite(values) & common
        expected = np.average(np.nan_to_num(values), 1, counted * weights)
        np.testing.assert_allclose(results[f"{name}_common_mean"], expected, 2e-5, 1e-6)
        if name == "cost":
            assert results["common"].tolist() == counted.sum(1).tolist()


def labels_in(figure):
    (legend,) = figure.legends
    return legend.get_title().get_text(), [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize(
    ("values", "paired"), [({"freq_max_hz": 1e9}, 0.115), ({"deadline_s": 3}, 9.45), ({}, 1.16)]
)
def test_the_scheme_that_fails_most_no_longer_looks_cheaper(values, paired):
    results = sweep(trials=20_000, set=values, axes=SCHEMES)
    proposed, oma, _ = results["cost_common_mean"]
    assert oma - proposed == pytest.approx(paired, rel=0.005)
    assert (results["cost_mean"][1] < results["cost_mean"][0]) == bool(values)
    # With slow CPUs, `random` serves only the easiest cells, and its mean would be the lowest.
    hidden = warnings_in(results.rows[2]).get("cost_common") == "not comparable"
    assert hidden == (results["cost_common_mean"][2] < oma) == ("freq_max_hz" in values)
    table, mean = results.to_latex(), f"{results['cost_common_mean'][2]:.3f}"
    assert ("not comparable" in table, "paired difference" in table) == (hidden, hidden)
    assert (mean in table, "too few" in table) == (not hidden, False)


@pytest.mark.parametrize(
    "sampling",
    [
        "random",
        long("sobol"),
        long("rare"),
    ],
)
def test_common_means_are_what_numpy_makes_of_the_raw_trials(sampling):
    grid = {"sampling": sampling, "raw": True, "axes": SCHEMES, "baseline": {"deadline_s": 8}}
    sweep(trials=1013, set={"energy_weight": 2}, **grid)
    results = sweep(trials=5001, set={"energy_weight": 2}, **grid)
    measures = set(results.raw().schema.names) - {"point", "trial", "status", "weight"}
    assert len(measures) == 10
    assert_common_means(results, measures, with_say=[0, 1])


@pytest.mark.long
def test_variants_and_solvers_are_compared_where_they_have_the_same_cells():
    variants = {"usual": {}, "tight": {"deadline_s": 4}, "small": {"radius_m": 200}}
    axes = {"model_bits": [1e6, 2e6], "solver": ["closed_form", "optimal"]}
    results = sweep(trials=3000, raw=True, set={"selected": 2}, axes=axes, variants=variants)
    served = np.isfinite(raw_of(results, "cost")).reshape(2, 2, 3, -1)
    for common, own in zip(results["common"].reshape(2, 2, 3), served, strict=True):
        assert (common[:, :2] == own[:, :2].all((0, 1)).sum()).all()
        assert (common[:, 2] == own[:, 2].all(0).sum()).all()
    assert "common" not in sweep("alone", trials=100, axes={"model_bits": [1e6, 2e6]})


@pytest.mark.parametrize("sampling", ["random", long("rare")])
def test_an_accelerator_gives_the_same(sampling, tune_for, monkeypatch):
    def full_power(key, cell, settings):
        return cell.power_max_w, None, cell.twin_max_ratio

    grid = {"trials": 5001, "sampling": sampling, "set": {"selected": 2}}
    grid["axes"] = {"scheme": ["proposed", full_power]}
    expected = sweep("cpu", **grid)
    tune_for("gpu")
    monkeypatch.setattr(batch, "chunk_size", lambda *_: 2048)
    assert_same_summary(sweep("gpu", **grid), expected)
    difference = np.diff(expected["cost_common_mean"])
    assert difference == pytest.approx(expected["cost_vs_proposed_common_mean"][1], rel=1e-4)


def test_adding_a_scheme_keeps_the_points_and_compares_anew(monkeypatch):
    first = sweep(trials=5000, axes={"scheme": ["proposed", "no_twin"]})
    computed, compute = set(), CostTask.compute
    monkeypatch.setattr(
        CostTask,
        "compute",
        lambda t, u, at: computed.update(x.point for x in u) or compute(t, u, at),
    )
    axes = {"scheme": ["proposed", "no_twin", "oma"]}
    second = sweep(trials=5000, axes=axes)
    assert computed == {second["point"][2], *second.manifest["comparisons"]}
    for column in ("point", "cost_mean"):
        assert second[column][:2].tolist() == first[column].tolist()
    assert second["common"][0] < first["common"][0]
    Path("out/summary.csv").unlink()
    assert jdtfl.load("out").rows == second.rows == sweep("fresh", trials=5000, axes=axes).rows


def test_compared_points_stop_once_their_common_means_are_precise_too(optimised):
    grid = {"trials": 10**7, "axes": {"scheme": ["proposed", "no_twin"]}, "stop": {"width": 0.05}}
    results = sweep(**grid)
    assert set(results["stop_reason"]) == {"width"}
    assert (results["cost_common_high"] - results["cost_common_low"] <= 0.05).all()
    assert (results["common"] <= results["feasible"]).all()
    sweep("resumed", **grid | {"stop": {"width": 0.2}})
    assert sweep("resumed", **grid).rows == results.rows


def test_points_that_count_outages_stop_each_on_its_own():
    grid = {"trials": 10**7, "stop": {"outages": 8400}}
    results = sweep(**grid, axes={"scheme": ["proposed", "oma"]})
    alone = [sweep(name, **grid, set={"scheme": name})["trials"][0] for name in results["scheme"]]
    assert results["trials"].tolist() == alone == [2**17, 2**16]
    assert results["common"].tolist() == [results["feasible"][1]] * 2


@pytest.mark.long
def test_several_hosts_give_one_hosts_table():
    grid = 'trials = 300_000\nset.solver = "closed_form"\naxes.scheme = ["proposed", "oma"]'
    Path("g.toml").write_text(grid)
    finish_on_hosts(2, "sweep", "--grid", "g.toml", "--out", "out")
    assert jdtfl.load("out").rows == jdtfl.run_grid("g.toml", progress=False, figures=False).rows


def test_figures_the_console_and_latex_show_the_common_means_and_say_so():
    axes = {"deadline_s": [0.2, 3], "scheme": ["proposed", "oma"]}
    results = sweep(trials=5000, axes=axes)
    common, own = (f"{results[f'{name}_mean'][2]:.3f}" for name in ("cost_common", "cost"))
    (display,) = console_tables(results.manifest, results.rows)
    for text in (str(display), results.to_latex(), results._repr_html_()):
        assert (common in text, own in text, "too few common" in text) == (True, False, True)
        assert "Means are over the common cells" in text
        assert "utage" in text
    assert own in results.to_latex(columns=["cost_mean"])
    for y, name in ((None, "cost_common"), ("cost", "cost_common"), ("cost_mean", "cost")):
        (panel,) = (figure := results.figure(y=y)).axes
        np.testing.assert_allclose(
            panel.lines[0].get_ydata(), [np.nan, interval_in(results.rows[2], name).mean]
        )
        assert ("common cells" in panel.get_ylabel()) == (y != "cost_mean")
        assert ("No mean: too few common cells" in labels_in(figure)[1]) == (y != "cost_mean")


def test_a_released_folder_says_that_it_has_no_common_cells_until_it_is_run_again():
    old = jdtfl.load(shutil.copytree(FIXTURES / "format_2/cost", "out"))
    assert "favours the one that fails most" in old._repr_html_()
    assert "own feasible cells" in old.figure().axes[0].get_ylabel()
    again = sweep(trials=50, raw=True, axes={"scheme": ["proposed", "oma"]})
    assert_common_means(again, ["cost"], with_say=[0, 1])


@pytest.mark.long
def test_beside_fdma_every_scheme_is_solved_optimally_unless_a_solver_is_named():
    grid = {"trials": 2000, "set": {"bandwidth_hz": 2e5, "selected": 3}}
    grid["axes"] = {"deadline_s": [10, 11], "scheme": ["proposed", "fdma"]}
    fair = jdtfl.run_grid(grid, progress=False, figures=False)
    assert set(fair["solver_used"]) == {"optimal"} == {fair.settings(0).solver}
    assert labels_in(fair.figure()) == ("Solver: optimal", ["Proposed", "FDMA"])
    mixed = sweep(**grid)
    assert mixed["solver_used"][:2].tolist() == ["closed_form", "optimal"]
    assert labels_in(mixed.figure())[1] == ["Proposed (Algorithm 2, closed form)", "FDMA (optimal)"]
    assert mixed["cost_vs_proposed_mean"][1] < fair["cost_vs_proposed_mean"][1] > 0


@pytest.mark.parametrize(
    ("contents", "solvers"),
    [
        ({"set": {"scheme": "tdma"}}, ["optimal"]),
        ({"baseline": {"scheme": "fdma"}}, ["optimal"]),
        ({"variants": {"a": {}, "b": {"scheme": "fdma"}}}, ["optimal"] * 2),
        (
            {"variants": {"a": {}, "b": {"scheme": "tdma", "solver": "optimal"}}},
            ["dinkelbach", "optimal"],
        ),
        ({"axes": {"scheme": ["proposed", "oma"]}}, ["dinkelbach"] * 2),
    ],
)
def test_which_grids_imply_the_optimal_solver(contents, solvers):
    assert [point.settings.solver for point in prepare_job(grid_of(contents)).points] == solvers
