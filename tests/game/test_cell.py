import chex
import jax
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings


def test_a_gain_above_1_gets_a_note(caplog):
    Cell([98.5], [900])
    assert "loss in decibels" in caplog.text


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gain": [-110.0], "samples": [5]}, "Convert decibels"),
        ({"gain": [np.nan], "samples": [5]}, "gain .* not nan"),
        ({"gain": [], "samples": []}, "at least one"),
        ({"gain": [1e-9, 1e-9], "samples": [5]}, "samples has shape"),
        ({"gain": [1e-9], "samples": [5], "power_min_w": 2, "power_max_w": 1}, "is above"),
    ],
)
def test_bad_cells_name_their_cause(fields, message):
    with pytest.raises(InputError, match=message):
        Cell(**fields)


def test_float64_draws_need_64_bit_mode():
    with pytest.raises(InputError, match="jax_enable_x64"):
        jdtfl.draw(jax.random.key(0), Settings(precision="float64"))


def test_replace_gives_a_checked_cell_and_leaves_the_old_one():
    cell = Cell([1e-12, 1e-11], [900, 1200], power_max_w=0.2)
    changed = cell.replace(samples=700)
    assert (type(changed), changed.samples.tolist()) == (Cell, [700, 700])
    assert (changed.power_max_w.tolist(), cell.samples.tolist()) == ([0.2, 0.2], [900, 1200])
    with pytest.raises(InputError, match=r"power_min_w .* is above"):
        cell.replace(power_min_w=0.5)


def test_jax_may_put_anything_into_a_cell():
    cell = Cell([1e-12, 1e-11], [900.0, 1200.0])
    gradient = jax.grad(lambda cell: -cell.gain.sum())(cell)
    chex.assert_trees_all_equal_structs(gradient, cell)
    assert gradient.gain.tolist() == [-1, -1]
