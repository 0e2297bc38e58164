"""Points that have the same cells or partner share that work, and nothing else changes."""

import collections

import jax.numpy as jnp
import pytest

from jdtfl.cost import programs
from jdtfl.cost.sharing import SharedWork, batches_that_share
from jdtfl.engine.task import WorkUnit
from jdtfl.grids.jobs import prepare_job
from tests.helpers import grid_of, sweep

FAST = {"solver": "closed_form"}
AXES = {"model_bits": [5e5, 1e6, 2e6, 4e6], "scheme": ["proposed", "no_twin", "oma"]}


def all_units(task, trials=5000):
    return [WorkUnit(work, 0, trials) for work in (*task.ids, *task.provenance["comparisons"])]


def test_cells_are_drawn_once_and_each_play_is_made_once(monkeypatch):
    calls, executable = collections.Counter(), programs.executable

    def counted(function, *rest):
        return lambda *given: (
            calls.update([function.__name__]) or executable(function, *rest)(*given)
        )

    monkeypatch.setattr(programs, "executable", counted)
    task = prepare_job(grid_of({"set": FAST, "axes": AXES, "baseline": {"model_bits": 3e6}})).task
    task.compute(all_units(task), None)
    # Each scheme has one baseline, and each point is tallied on its own and on the common cells.
    assert calls == {"draw_blocks": 1, "solve_blocks": 12 + 3, "tally_blocks": 2 * 12}


def test_a_points_result_has_the_same_bits_in_any_company(optimised):
    task = prepare_job(grid_of({"set": FAST, "axes": AXES | {"radius_m": [300, 500]}})).task
    units = all_units(task, 70_001)
    together = task.compute(units, None)
    assert together == [task.compute([unit], None)[0] for unit in units]


def weaker_with_bandwidth(key, links, settings):
    return links.scatter_power * 1e6 / settings.bandwidth_hz


def power_by_radius(key, cell, settings):
    return cell.power_max_w * jnp.minimum(settings.radius_m / 500, 1), None, cell.twin_max_ratio


@pytest.mark.parametrize(
    ("values", "axis", "baseline"),
    [
        ({"scheme": "no_twin", "twin_size_error": 50}, {"model_bits": [1e6, 2e6]}, {}),
        ({"scheme": "random"}, {"deadline_s": [8, 12]}, {"radius_m": 300, "selected": 4}),
        ({"fading": weaker_with_bandwidth}, {"bandwidth_hz": [1e6, 2e6]}, {}),
        ({"scheme": power_by_radius}, {"radius_m": [300, 400], "deadline_s": [8, 12]}, {}),
    ],
    ids=["no_twin", "other cells for the baseline", "own fading", "own scheme"],
)
def test_shared_work_gives_what_a_point_gives_alone(values, axis, baseline):
    """A user's part reads a setting that the built-in one does not."""
    together = sweep(out="together", trials=3000, set=values, axes=axis, baseline=baseline).rows[-1]
    last = {name: values[-1] for name, values in axis.items()}
    (alone,) = sweep(out="alone", trials=3000, set=values | last, baseline=baseline).rows
    for text in ("point", "solver_used", "stop_reason", "warning"):
        assert alone.pop(text) == together[text]
    assert alone == pytest.approx({name: together[name] for name in alone}, rel=2e-5, abs=1e-6)


def test_batches_hold_every_unit_once_and_keep_the_workers_busy():
    def shared_work(point):
        return SharedWork(
            cells=int(point) % 2, reference=int(point) % 6, max_points=8, comparison=point
        )

    units = [[WorkUnit(str(p), t, t + 1) for t in range(p % 3, 4)] for p in range(24)] + [[]]
    for workers in (1, 2, 64):
        batches = list(batches_that_share(list(map(iter, units)), workers, shared_work))
        assert sorted(u for batch in batches for u in batch) == sorted(
            u for us in units for u in us
        )
        assert len(batches) >= workers
        assert max(map(len, batches)) == (1 if workers == 64 else 6)
        for batch in batches:
            assert len({(unit.start, shared_work(unit.point).cells) for unit in batch}) == 1
