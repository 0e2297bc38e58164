"""How a sweep is cut up for an accelerator, which this CPU stands in for."""

import jax
import numpy as np

import jdtfl
from jdtfl.cost import batch
from jdtfl.engine import devices
from jdtfl.grids.jobs import prepare_job
from jdtfl.grids.sources import load_grids
from tests.cost.test_sweep import assert_same_summary
from tests.helpers import draw_cells, solve_batch, sweep


def test_the_summary_and_the_ids_are_the_cpus(tune_for, monkeypatch):
    def own_fading(key, links, settings):
        return links.scatter_power

    grid = {"trials": 40_001, "axes": {"selected": [2]}, "set": {"fading": own_fading}}
    expected = sweep("cpu", **grid)
    tune_for("gpu")
    monkeypatch.setattr(batch, "chunk_size", lambda *_: 16_384)
    found = sweep("gpu", **grid)
    assert_same_summary(found, expected)
    assert found["point"] == expected["point"]


def test_fig_9_needs_nine_programs(tune_for):
    """For N = 5 and for N up to 10, they draw and play NOMA, OMA and `random`. One tallies."""
    tune_for("gpu")
    tasks = [prepare_job(grid).task for grid in load_grids("fig9", {}, {})[1]]
    needed = {
        (program, task._block_of(point))
        for task in tasks
        for point in task.ids
        for program in task.programs(point)
    }
    assert len(needed) == 9


def test_calls_are_sent_before_the_last_results_are_read(tune_for):
    tune_for("gpu")
    sent = []
    outputs = devices.fetch_in_order(sent.append(n) or jax.numpy.int32(n) for n in range(5))
    assert [(int(output), len(sent)) for output in outputs] == [
        (0, 3),
        (1, 4),
        (2, 5),
        (3, 5),
        (4, 5),
    ]
    assert devices.thread_count() > 1


def test_solve_many_in_calls_that_do_not_divide_the_cells(tune_for, monkeypatch):
    settings = jdtfl.Settings(scheme="random", selected=2)
    cells = draw_cells(2500, settings)
    expected = solve_batch(cells, settings)
    tune_for("gpu")
    monkeypatch.setattr("jdtfl.cost.batch.chunk_size", lambda *_: 1024)
    found = jdtfl.solve_many(cells, settings, ["latency_s"])
    np.testing.assert_allclose(found.latency_s, expected.latency_s, rtol=1e-5)
