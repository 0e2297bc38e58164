"""How a sweep is cut up for an accelerator, which this CPU stands in for."""

import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jdtfl
from jdtfl.cost import chunks, kernel, programs
from jdtfl.cost.kind import COST
from jdtfl.cost.sums import HITS, measures_of
from jdtfl.engine import devices
from jdtfl.engine.plan import cover
from jdtfl.engine.task import Site
from jdtfl.grids.jobs import prepare
from jdtfl.grids.sources import load_grids
from jdtfl.grids.tables import new_tracks
from tests.cost.test_sweep import assert_same_summary
from tests.helpers import draw_cells, solve_batch, sweep


def units_of(point, trials):
    return [unit for unit, _ in cover([], point, 0, trials, COST.cuts)]


def test_the_summary_and_the_ids_are_the_cpus(tune_for, monkeypatch, quick_compiles):
    def own_fading(key, links, settings):
        return links.scatter_power

    grid = {"trials": 40_001, "axes": {"selected": [2]}, "set": {"fading": own_fading}}
    expected = sweep("cpu", **grid)
    tune_for("gpu")
    monkeypatch.setattr(chunks, "fitting_chunk", lambda *_: 16_384)
    found = sweep("gpu", **grid)
    assert_same_summary(found, expected)
    assert found["point"] == expected["point"]


@pytest.mark.parametrize(
    ("trials", "sharing"), [(100_000, 1), (1_000_000, 1), (100_000, 8), (777, 3)]
)
def test_fig_9_wastes_at_most_a_quarter(tune_for, monkeypatch, trials, sharing):
    computed = []

    def recording(function, structure, block, arguments, *_):
        if function is kernel.play_block:
            clients = structure.settings.unflatten(arguments.quantities)[0].selected
            computed.append(sharing * block * clients)
            return lambda *_: ({"own": {"feasible": True}}, None)
        sample = [np.zeros((1, len(measures_of(False, False)), 1))] * 4
        return lambda *_: [(np.zeros((1, len(HITS), 1), int), sample)]

    tune_for("gpu")
    monkeypatch.setattr(programs, "executable", recording)
    monkeypatch.setattr(jax, "local_device_count", lambda: sharing)
    for grid in load_grids("fig9", {}, {"trials": trials})[1]:
        computed.clear()
        job = prepare(grid)
        missing = [iter(units_of(work, trials)) for work in new_tracks(job.manifest)]
        for units in job.task.batches(missing, 2):
            job.task.compute(units, Site(Path(), threading.Event()))
        needed = trials * sum(point.settings.selected for point in job.points)
        assert needed <= sum(computed) <= 1.25 * needed
        assert len(computed) <= 32 * len(job.points)


@given(st.integers(1, 10**8), st.integers(10, 20))
def test_a_point_that_may_stop_wastes_little_wherever_it_does(trials, bits):
    sizes = [unit.trials for unit in units_of("", trials)]
    blocks = chunks.thrifty_blocks(sizes, 2**bits, 1.25, may_stop=True)
    padding = [-(size % blocks.large) % blocks.small for size in sizes]
    assert (np.cumsum(padding) <= np.cumsum(sizes) / 4).all()
    assert blocks.small >= min(trials, 2**bits, 2**15) / 4


def test_calls_are_sent_before_the_last_results_are_read(tune_for):
    tune_for("gpu")
    sent = []
    outputs = devices.fetched(sent.append(n) or jax.numpy.int32(n) for n in range(5))
    assert [(int(output), len(sent)) for output in outputs] == [
        (0, 3),
        (1, 4),
        (2, 5),
        (3, 5),
        (4, 5),
    ]
    assert devices.threads() > 1


def test_solve_many_in_calls_that_do_not_divide_the_cells(tune_for, monkeypatch, quick_compiles):
    settings = jdtfl.Settings(scheme="random", selected=2)
    cells = draw_cells(2500, settings)
    expected = solve_batch(cells, settings)
    tune_for("gpu")
    monkeypatch.setattr("jdtfl.cost.batch.fitting_chunk", lambda *_: 1024)
    found = jdtfl.solve_many(cells, settings, ["latency_s"])
    np.testing.assert_allclose(found.latency_s, expected.latency_s, rtol=1e-5)
