"""After a user has changed what a part computes, no old number comes back."""

import importlib
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings
from jdtfl.numerics import retracing
from jdtfl.settings import user_modules
from tests.helpers import TOY, finish_on_hosts, long, sweep, toy_data

USERS = types.SimpleNamespace(share=1.0)
CELL = Cell(gain=[1e-10, 1e-11], samples=[800, 900])
GRID = 'trials = 200\nset = { scheme = "mine:scheme", solver = "closed_form" }'
MODULE = """
import neighbour
def scheme(key, cell, settings):
    return cell.power_max_w * {share} * neighbour.SHARE, None, cell.twin_max_ratio
"""


@pytest.fixture(autouse=True)
def _as_at_the_start(monkeypatch):
    monkeypatch.setattr(USERS, "share", 1.0)
    monkeypatch.setattr(user_modules, "_imported", {})
    yield
    for name in ("mine", "neighbour"):
        sys.modules.pop(name, None)


def by_global(key, cell, settings):
    return cell.power_max_w * USERS.share, None, cell.twin_max_ratio


def in_numpy(power_max_w):
    return np.float32(USERS.share) * np.asarray(power_max_w)


def by_callback(key, cell, settings):
    most_w = cell.power_max_w
    power_w = jax.pure_callback(in_numpy, most_w, most_w, vmap_method="broadcast_all")
    return power_w, None, cell.twin_max_ratio


def write_study(folder, share, neighbours_share=1.0):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "mine.py").write_text(MODULE.format(share=share))
    Path(folder, "neighbour.py").write_text(f"SHARE = {neighbours_share}")
    Path(folder, "g.toml").write_text(GRID)
    return f"{folder}/g.toml"


def run(grid):
    return jdtfl.run_grid(grid, progress=False, figures=False)


def power_w_of(results):
    return pytest.approx(float(jdtfl.solve(CELL, results.settings(0)).power_w[0]))


def test_work_with_a_callback_is_never_reused(caplog):
    grid = {"trials": 2000, "set": {"scheme": by_callback}}
    first = sweep(**grid)
    USERS.share = 0.1
    with pytest.raises(InputError, match="has a callback"):
        sweep(**grid)
    second, expected = sweep(None, **grid), sweep("jax", trials=2000, set={"scheme": by_global})
    assert second["outage"] == expected["outage"] > first["outage"] + 0.3
    assert "computed anew in every run" in caplog.text


@pytest.mark.long
def test_hosts_agree_on_the_id_of_work_with_a_callback():
    Path("g.toml").write_text(
        'trials = 70_000\nset = { scheme = "tests.settings.test_edits:by_callback" }'
    )
    root = str(Path(__file__).parents[2])
    finish_on_hosts(2, "sweep", "--grid", "g.toml", "--out", "out", PYTHONPATH=root)
    assert jdtfl.load("out")["trials"] == 70_000


def test_each_grid_gets_the_modules_beside_it_as_they_are_now():
    first, second = run(write_study("e1", 1.0)), run(write_study("e2", 0.5, 0.5))
    assert (power_w_of(first), power_w_of(second)) == (0.1, 0.025)
    assert first["outage"] < second["outage"]
    assert power_w_of(run(write_study("e2", 0.8, 0.5))) == 0.04
    assert power_w_of(run(write_study("e2", 0.8, 1.0))) == 0.08


def test_a_module_that_the_user_has_imported_stays_theirs(monkeypatch, tmp_path):
    write_study(".", 1.0)
    Path("e1").mkdir()
    Path("e1/mine.py").write_text("def scheme(key, cell, settings): return 'e1'")
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("mine")
    with user_modules.modules_beside(Path("e1")):
        assert Settings(scheme="mine:scheme").scheme.part(0, 0, 0) == "e1"
    assert Settings(scheme="mine:scheme").scheme.part is mine.scheme


@pytest.mark.parametrize(
    ("name", "values"), [("local_epochs", [2, 8]), long("twin_noise", [2.0, 8.0])]
)
def test_a_part_in_a_cost_grid_reads_a_setting_of_training(name, values):
    def by_setting(key, cell, settings):
        return cell.power_max_w * getattr(settings, name) / 8, None, cell.twin_max_ratio

    grid = {"trials": 2000, "set": {"scheme": by_setting}}
    swept, full = (
        sweep(**grid, axes={name: values}),
        sweep("a", trials=2000, set={"scheme": by_global}),
    )
    assert swept["outage"][0] > swept["outage"][1] == full["outage"]
    fixed = sweep("b", trials=2000, set={"scheme": by_setting, name: values[1]})
    assert fixed["point"] == swept["point"][1] != swept["point"][0]
    assert getattr(jdtfl.load("b").settings(0, scheme=by_setting), name) == values[1]
    with pytest.raises(InputError, match="rounds has no effect on a cost grid"):
        sweep("c", **grid, axes={"rounds": [1, 2]})


@pytest.mark.parametrize("scheme", [by_global, by_callback])
@pytest.mark.parametrize(
    "solver",
    [
        jdtfl.solve,
        lambda cell, settings: jdtfl.solve_many(jax.tree.map(lambda a: a[None], cell), settings),
        lambda cell, settings: jax.jit(lambda cell: jdtfl.solve(cell, settings))(cell),
    ],
    ids=["solve", "solve_many", "a new jit"],
)
def test_solving_again_sees_a_changed_global(solver, scheme):
    for USERS.share in (1.0, 0.5, 1.0):
        found_w = solver(CELL, Settings(scheme=scheme)).power_w
        np.testing.assert_allclose(found_w, 0.1 * USERS.share, rtol=1e-6)


def test_an_unchanged_part_is_not_compiled_again():
    def nested(key, cell, settings):
        return jdtfl.solve(cell, settings.replace(scheme="proposed"))

    for scheme in (by_global, by_callback, nested):
        jdtfl.solve(CELL, Settings(scheme=scheme))
        compiled = retracing._jitted.cache_info().misses
        jdtfl.solve(CELL, Settings(scheme=scheme, deadline_s=9))
        assert retracing._jitted.cache_info().misses == compiled


def test_a_part_may_capture_what_is_being_differentiated():
    def upload_s(share):
        def scheme(key, cell, settings):
            return cell.power_max_w * share, None, cell.twin_max_ratio

        return jdtfl.solve(CELL, Settings(scheme=scheme)).upload_s[1]

    step = (upload_s(0.51) - upload_s(0.49)) / 0.02
    assert float(jax.grad(upload_s)(0.5)) == pytest.approx(float(step), rel=1e-2)


@pytest.mark.parametrize(
    "values",
    [
        {"fading": lambda key, links, settings: links.scatter_power * USERS.share},
        {"path_loss": lambda distance_m, settings: 1e-3 * USERS.share / distance_m**4},
    ],
    ids=["fading", "path_loss"],
)
def test_drawing_again_sees_a_changed_global(values):
    settings, channels = Settings(**values), jdtfl.load_channels({"distance_m": [[50, 90]]})

    def gains():
        drawn = jdtfl.draw(jax.random.key(0), settings).gain
        return np.append(drawn, channels.cells(settings).gain)

    before, USERS.share = gains(), 0.5
    np.testing.assert_allclose(gains(), before / 2, rtol=1e-6)


@pytest.mark.long
def test_simulating_again_sees_a_changed_global():
    def selection(key, candidates, settings):
        return (USERS.share - 0.7) * jnp.arange(settings.clients)

    settings = Settings(**TOY | {"rounds": 1}, selection=selection, defence="none", scheme="ideal")
    data = jdtfl.load_data("custom", toy_data())

    def selected():
        return set(jdtfl.simulate(jax.random.key(0), settings, data)[1].selected[0].tolist())

    assert selected() == {4, 5, 6, 7}
    compiled = retracing._jitted.cache_info().misses
    assert (selected(), retracing._jitted.cache_info().misses) == ({4, 5, 6, 7}, compiled)
    USERS.share = 0.5
    assert selected() == {0, 1, 2, 3}
