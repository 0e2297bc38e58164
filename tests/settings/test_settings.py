import copy
import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings
from jdtfl.settings.schema import SPECS
from jdtfl.settings.text import parse_assignments


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bandwith_hz": 1e6}, "Did you mean 'bandwidth_hz'"),
        ({"bandwidth": 1e6}, "Did you mean 'bandwidth_hz'"),
        ({"scheme": "propsed"}, "Did you mean 'proposed'"),
        ({"bandwidth_hz": -1}, "bandwidth_hz must be from"),
        ({"deadline_s": float("nan")}, "deadline_s .* not nan"),
        ({"deadline_s": 10**400}, "deadline_s .* not inf"),
        ({"deadline_s": np.array([1, np.nan])}, "deadline_s .* not nan"),
        ({"deadline_s": "10"}, "deadline_s must be a number"),
        ({"selected": True}, "selected must be a number"),
        ({"selected": 2.5}, "selected must be a whole number"),
        ({"selected": 5000}, "selected must be from 1 to 1024"),
        ({"power_min_w": 0.5}, r"power_min_w \(0.5\) is above power_max_w \(0.1\)"),
        ({"error_feedback": 0.5}, "error_feedback must be true or false"),
        ({"target_accuracy": 90}, "target_accuracy must be from 0 to 1"),
        ({"partition": [[0, 1], [2]]}, "not a list of samples for each client"),
        ({"samples_max": 100}, "samples_min .* is above samples_max"),
    ],
)
def test_bad_settings_name_their_cause(values, message):
    with pytest.raises(InputError, match=message):
        Settings(**values)
    with pytest.raises(InputError, match=message):
        Settings().replace(**values)


@pytest.mark.parametrize(
    "name",
    [
        *("power_max_dbm", "power_max_mw", "bandwidth_mhz", "bandwidthMHz"),
        *("deadline_ms", "deadline_min", "radius_km", "model_bytes", "model_mbits", "noise_dbm"),
        *("rician_k_db", "sic_residual_db", "poisoners_percent", "cycles_per_bit", "carrier_ghz"),
    ],
)
def test_no_rename_across_units_is_suggested(name):
    with pytest.raises(InputError, match="convert the values") as refusal:
        parse_assignments([f"{name}=1"])
    assert "Did you mean" not in str(refusal.value)


@pytest.mark.parametrize("name", SPECS)
def test_a_slip_of_the_pen_still_gets_its_suggestion(name):
    with pytest.raises(InputError, match=f"Did you mean '{name}'"):
        Settings(**{name[0] + name[2:]: 1})


def test_assignments_parse():
    values = parse_assignments(["bandwidth_hz=2e6", "selected=10", " Scheme = OMA", "rounds=none"])
    assert values == {"bandwidth_hz": 2e6, "selected": 10, "scheme": "oma", "rounds": None}
    assert type(values["selected"]) is int
    values = parse_assignments(["error_feedback=On", "battery_j=None"])
    assert values == {"error_feedback": True, "battery_j": None}


def test_settings_are_frozen_and_survive_copying():
    settings = Settings(sic_residual=0.1, solver="optimal")
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.deadline_s = 1
    assert dataclasses.replace(settings) == settings
    for clone in (copy.deepcopy(settings), jax.tree.map(lambda leaf: leaf, settings)):
        assert clone == settings
        chex.assert_trees_all_equal_structs(clone, settings)


def test_a_quantity_does_not_retrace_and_a_choice_does():
    deadline_s = jax.jit(chex.assert_max_traces(lambda settings: settings.deadline_s, n=1))
    assert (deadline_s(Settings()), deadline_s(Settings(deadline_s=3, samples_max=900))) == (10, 3)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        deadline_s(Settings(scheme="oma"))


def test_vmap_over_a_setting():
    cell, settings = Cell([1e-12, 1e-13], [1400, 1500]), Settings(solver="closed_form")
    bands = jnp.array([2e5, 1e6, 5e6])
    together = jax.vmap(lambda b: jdtfl.solve(cell, settings.replace(bandwidth_hz=b)).energy_j)(
        bands
    )
    apart = [jdtfl.solve(cell, settings.replace(bandwidth_hz=b)).energy_j for b in bands]
    np.testing.assert_allclose(together, apart, rtol=1e-5)
    assert apart[0] > apart[1] > apart[2]
