"""Runs that an accelerator plays together, which this CPU stands in for."""

from pathlib import Path

import numpy as np
import pytest

from jdtfl.engine.task import WorkUnit
from jdtfl.grids.jobs import prepare_job
from jdtfl.training import checkpoint, task
from jdtfl.training.run_batch import RunBatch
from tests.helpers import TOY, grid_of, sweep, toy_data

# Nine clients, so that no other test gets a program that was compiled for this path.
SET = {name: value for name, value in TOY.items() if name != "learning_rate"} | {"clients": 9}
GRID = {"task": "train", "set": SET | {"poisoners": 0.3}, "trials": 3}


@pytest.mark.long
def test_each_keeps_its_id_checkpoint_and_result(tune_for, monkeypatch, caplog):
    """With a run that diverges, and a server so slow that clients take more steps than usual."""
    grid = GRID | {"set": GRID["set"] | {"server_freq_hz": 2e7}, "trials": 2, "data": toy_data()}
    grid["axes"] = {"learning_rate": [0.05, 0.1, 1e9]}
    tune_for("gpu")
    next_round, played, interrupts = RunBatch.next_round, [], [KeyboardInterrupt]

    def small_device(rounds):
        at = [int(state.round) for state in rounds.states()]
        if len(at) > 3:
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory")
        if len(played) == 8 and interrupts:
            raise interrupts.pop()
        played.append(at)
        return next_round(rounds)

    with monkeypatch.context() as patch:
        patch.setattr(RunBatch, "next_round", small_device)
        with pytest.raises(KeyboardInterrupt):
            sweep(**grid)
        assert "out of memory with 6 runs at once" in caplog.text
        # The first three are done. Of the others, two have diverged in their first round.
        saved = [
            checkpoint.restore(path, {"round": np.int32(0)})
            for path in Path("out/work").glob("*.npz")
        ]
        assert sorted(state["round"] for state, _ in saved) == [1, 1, 2, 6, 6, 6]
        played.clear()
        together = sweep(**grid)
        assert played == [[2], [3], [4], [5]]
    tune_for("cpu")
    alone = sweep("alone", **grid)
    assert together["point"].tolist() == alone["point"].tolist()
    assert together["diverged"].tolist() == [0, 0, 2]
    for name in ("rounds", "detection_rate", "energy_j", "latency_s", "loss"):
        np.testing.assert_allclose(together.runs[name][:4], alone.runs[name][:4], rtol=2e-3)


def test_batches_are_of_one_kind_fit_and_leave_no_worker_idle(tune_for, monkeypatch):
    tune_for("gpu")
    axes = {"learning_rate": [0.05, 0.1], "defence": ["roni", "none"]}
    job = prepare_job(grid_of(GRID | {"axes": axes}), toy_data())
    units = [WorkUnit(point, n, n + 1) for point in job.task.ids for n in range(5)]
    defence = {i: p.settings.defence for i, p in zip(job.task.ids, job.points, strict=True)}

    def sizes(workers):
        batches = list(job.task.batches([iter(units)], workers))
        assert sorted(unit for batch in batches for unit in batch) == sorted(units)
        assert all(len({defence[unit.point] for unit in batch}) == 1 for batch in batches)
        return sorted(map(len, batches))

    assert (sizes(1), sizes(4), sizes(50)) == ([10, 10], [5] * 4, [1] * 20)
    monkeypatch.setattr(job.task, "_fitting", {})
    monkeypatch.setattr(task, "runs_that_fit", lambda *_: 4)
    assert sizes(1) == [3, 3, 3, 3, 4, 4]
