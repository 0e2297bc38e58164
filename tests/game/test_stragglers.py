import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, Settings
from jdtfl.game.solve import client_causes
from jdtfl.learning.schedule import make_schedule
from jdtfl.numerics.precision import cast_settings
from tests.helpers import long


def serve(cell, settings):
    return make_schedule(cell, None, settings, {}).costs


def served(gain, samples, **values):
    cell = Cell(jnp.array(gain), jnp.array(samples, float), key=jax.random.key(0))
    return jax.jit(serve)(
        cell, cast_settings(Settings(**{"solver": "closed_form"} | values), jnp.float32)
    )


@pytest.mark.parametrize(
    "values",
    [
        {},
        long({"scheme": "tdma"}),
        long({"scheme": "fdma", "timing": "common", "latency_weight": 2}),
        long({"solver": "optimal", "sic_residual": 0.01}),
    ],
)
def test_stragglers_spend_nothing_and_disturb_nobody(values):
    costs = served([1e-12, 1e-17, 1e-11, 1e-13], [900, 900, 20_000, 1200], **values)
    alone = jdtfl.solve(
        Cell([1e-12, 1e-13], [900, 1200]), Settings(**{"solver": "closed_form"} | values)
    )
    assert costs.arrived.tolist() == [True, False, False, True]
    assert (costs.energy_j, costs.latency_s) == pytest.approx(
        (float(alone.energy_j), float(alone.latency_s)), rel=1e-3
    )
    np.testing.assert_allclose(costs.twin_ratio, 0.3)
    nobody = served([1e-18] * 4, [900] * 4, **values)
    assert (nobody.arrived.any(), nobody.invalid, nobody.energy_j, nobody.latency_s) == (
        0,
        0,
        0,
        10,
    )


def arrivals(cell, **values):
    """Under full power, so that nothing but the admission needs to be compiled."""
    scheme = jdtfl.Scheme(
        lambda key, cell, s: (cell.power_max_w, None, 0 * cell.gain), values.pop("access", "noma")
    )
    return (jax.jit(client_causes)(cell, Settings(scheme=scheme, **values)) == 0).tolist()


def test_a_client_straggles_for_the_band_or_the_interference_that_others_leave_it():
    # Alone, each of the two weak ones needs over half of the band.
    assert arrivals(Cell([3.15e-15, 1e-10, 3.16e-15], 1000), access="fdma") == [False, True, True]
    assert arrivals(Cell([3.15e-15], 1000), access="fdma") == [True]
    # The first is drowned by the last, unless they are on different sub-channels.
    cell = Cell([1e-11, 1e-12, 1e-13], 1000, coupling=[[0, 0, 1e-8], [0, 0, 0], [0, 0, 0]])
    assert arrivals(cell) == [False, True, True]
    assert arrivals(cell.replace(subchannel=[0, 0, 1]), subchannels=2) == [True] * 3


def test_a_stragglers_twin_takes_from_the_budget_and_can_make_the_round_wait():
    np.testing.assert_allclose(
        served([1e-12, 1e-17], [1000, 1000], server_freq_hz=4e8).twin_ratio, [0.1, 0.3], rtol=1e-5
    )
    overrun = served([1e-12, 1e-17], [1000, 1000], server_freq_hz=2e8)
    assert (overrun.arrived.tolist(), overrun.latency_s) == ([True, False], pytest.approx(30))


def test_a_late_random_upload_is_lost_and_its_energy_spent():
    fixed = {"scheme": "random", "power_min_w": 0.1, "freq_max_hz": 1e9, "twin_max_ratio": 0}
    costs = served([1e-19, 1e-10], [400, 2000], **fixed)
    # One computes for 4 s and sends for 6; the other computes until the deadline, at 0.1 W.
    assert (costs.arrived.any(), costs.latency_s) == (False, 10)
    assert costs.energy_j == pytest.approx(0.4 + 0.6 + 1.0)


def test_no_twin_maps_nothing_and_ideal_costs_nothing():
    no_twin, ideal = (
        served([1e-12, 1e-17], [900, 900], scheme=scheme) for scheme in ("no_twin", "ideal")
    )
    assert (no_twin.arrived.tolist(), no_twin.twin_ratio.any()) == ([True, False], False)
    assert (ideal.arrived.all(), ideal.twin_ratio.any(), ideal.energy_j, ideal.latency_s) == (
        True,
        False,
        0,
        0,
    )
