from pathlib import Path

import chex
import numpy as np

from jdtfl.training import checkpoint

STATE = {"round": np.int32(2), "layer": {"kernel": np.arange(6.0).reshape(2, 3)}}


def test_a_checkpoint_is_restored_only_into_a_state_of_its_shapes(caplog):
    path, records = Path("run.npz"), {"loss": np.array([2.0, 1.5])}
    checkpoint.save(path, STATE, records)
    chex.assert_trees_all_equal(checkpoint.restore(path, STATE), (STATE, records))
    assert not caplog.text
    assert checkpoint.restore(path, STATE | {"layer": {"kernel": np.zeros((3, 2))}}) is None
    assert "run.npz is damaged" in caplog.text
