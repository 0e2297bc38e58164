import jax
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings


def test_a_gain_above_1_gets_a_note(caplog):
    Cell([98.5], [900])
    assert "loss in dB" in caplog.text


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gain": [-110.0], "samples": [5]}, "from dB"),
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
