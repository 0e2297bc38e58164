"""Weights, sub-channels and couplings: what they come to in known cases, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jdtfl
from jdtfl import Cell, InputError, Settings, Status
from jdtfl.numerics.matrices import least_fixed_point
from jdtfl.radio.rates import minimum_band_share

CELL = Cell([1e-12, 1e-10, 1e-13, 1e-11], [800, 1400, 1200, 900])
CLOSED, OPTIMAL = Settings(solver="closed_form"), Settings(solver="optimal")
NOISE_W = 10**-20.4 * 1e6


def test_a_lone_clients_optimum_is_the_closed_form():
    """At one power its best frequency is ∛(latency_weight / (energy_weight·τ)), within limits."""
    weights = np.array([[1, 1], [1, 50], [4, 1e-3], [0, 3], [2, 0]], np.float32)
    fixed = OPTIMAL.replace(power_min_w=0.1)
    found = jax.vmap(
        lambda w: jdtfl.solve(
            Cell([1e-12], [1000]), fixed.replace(energy_weight=w[0], latency_weight=w[1])
        )
    )(weights)
    per_j, per_s = weights.astype(float).T
    freq_hz = np.clip(np.cbrt(per_s / (per_j + 1e-30) / 2e-28), 1e9, 1e10)
    upload_s = 1 / np.log2(1 + 1e-13 / NOISE_W)
    energy_j, latency_s = 0.1 * upload_s + 1e-28 * 7e9 * freq_hz**2, upload_s + 7e9 / freq_hz
    np.testing.assert_allclose(found.objective, per_j * energy_j + per_s * latency_s, rtol=1.5e-4)
    np.testing.assert_allclose(found.latency_s, latency_s, rtol=0.02)


def test_subchannels_pair_strong_with_weak_and_one_each_is_oma():
    two = CLOSED.replace(subchannels=2)
    dealt, paired = (jdtfl.solve(c, two) for c in (CELL, CELL.replace(subchannel=[1, 0, 0, 1])))
    np.testing.assert_allclose(dealt.upload_s, paired.upload_s, rtol=1e-6)
    np.testing.assert_allclose(dealt.band_share, 0.5)
    assert jdtfl.solve(CELL.replace(subchannel=[1, 0, 1, 0]), two).energy_j != dealt.energy_j
    alone, oma = (
        jdtfl.solve(CELL, CLOSED.replace(**v)) for v in ({"subchannels": 4}, {"scheme": "oma"})
    )
    np.testing.assert_allclose(alone.upload_s, oma.upload_s, rtol=1e-6)


def test_the_least_share_is_scipys_root_at_any_snr():
    rng = np.random.default_rng(0)
    received, share, own = 10 ** rng.uniform([-3, -5, -6], [10, 0, 1], (500, 3)).T
    for own_leak in (None, own * received):
        nats = share * np.log1p(received / (share + (0 if own_leak is None else own_leak)))
        for dtype, tolerance in ((np.float32, 1e-5), (np.float64, 1e-12)):
            with jax.enable_x64(dtype == np.float64):
                given = jax.tree.map(lambda a, d=dtype: a.astype(d), (received, own_leak, nats))
                found = np.asarray(jax.jit(minimum_band_share)(*given), float)
            rate = found * np.log1p(received / (found + (0 if own_leak is None else own_leak)))
            np.testing.assert_allclose(rate, nats, rtol=tolerance)
    assert minimum_band_share(jnp.ones(1), None, jnp.full(1, 0.7)) == 2  # above log 2


def test_the_least_powers_under_a_coupling_are_the_linear_programs(x64):
    rng, solvable = np.random.default_rng(0), 0
    for clients in (1, 3, 9):
        gains = rng.random((40, clients, clients)) * rng.uniform(0, 3, (40, 1, 1)) / clients
        offset, least = rng.random((2, 40, clients)) ** 3
        for n, found in enumerate(np.asarray(jax.vmap(least_fixed_point)(gains, offset, least))):
            bounds = [(low, None) for low in least[n]]
            best = optimize.linprog(
                np.ones(clients), gains[n] - np.eye(clients), -offset[n], bounds=bounds
            )
            assert np.isfinite(found).all() == best.success
            if best.success:
                np.testing.assert_allclose(found, best.x, rtol=1e-6)
                solvable += 1
    assert 40 < solvable < 110


@pytest.mark.parametrize("solver", ["dinkelbach", "closed_form"])
def test_algorithm_2_refuses_what_it_cannot_mean_and_names_optimal(solver):
    with pytest.raises(InputError, match=r"latency_weight.*solver='optimal'"):
        jdtfl.solve(CELL, Settings(solver=solver, latency_weight=0.5))
    with pytest.raises(InputError, match=r"a coupling.*solver='optimal'"):
        jdtfl.solve(CELL.replace(coupling=np.zeros((4, 4))), Settings(solver=solver))


@pytest.mark.parametrize(
    ("fields", "values", "said"),
    [
        ({}, {"scheme": "fdma", "solver": "closed_form"}, "solved by solver='optimal'"),
        ({"subchannel": 0}, {"scheme": "oma"}, "sub-channels cannot affect"),
        ({"coupling": np.eye(4)}, {"scheme": "oma"}, "only the coupling's diagonal"),
        ({"coupling": np.eye(4)}, {"subchannels": 2}, "on the same sub-channel"),
        ({"coupling": np.eye(4)}, {"sic_residual": 0.1}, "replaces the SIC rule"),
    ],
)
def test_an_option_that_does_not_count_in_full_gets_a_note(fields, values, said, caplog):
    jdtfl.solve.trace(CELL.replace(**fields), OPTIMAL.replace(**values))
    assert said in caplog.text


@pytest.mark.parametrize(
    ("fields", "values", "message"),
    [
        ({}, {"latency_weight": -1}, "latency_weight must be from 0"),
        ({}, {"energy_weight": 0}, "both 0"),
        ({}, {"energy_weight": np.array([1, 0]), "latency_weight": np.zeros(2)}, "both 0"),
        ({}, {"subchannels": 0}, "subchannels must be from 1"),
        ({"model_bits": [1e6, 2e6]}, {}, "model_bits has shape"),
        ({"model_bits": 0}, {}, "model_bits must be from 1"),
        ({"coupling": np.zeros(4)}, {}, r"coupling has shape \(4,\), but needs \(4, 4\)"),
        ({"coupling": [[0] * 4, [0]]}, {}, "rows of different lengths"),
        ({"coupling": -np.eye(4)}, {}, "cannot be negative"),
        ({"coupling": np.eye(4) * np.nan}, {}, "not nan"),
        ({"coupling": np.eye(4) * 1j}, {}, "not amplitudes"),
        ({"subchannel": [0, 1, -1, 0]}, {"subchannels": 2}, "subchannel must be from 0"),
        ({"subchannel": [0, 0.5, 1, 0]}, {"subchannels": 2}, "whole number"),
        ({"subchannel": [1, 2, 1, 2]}, {"subchannels": 2}, "subchannel 2 is out of range"),
        ({"subchannel": [0, 1, 1, 0]}, {}, "subchannels is 1"),
    ],
)
def test_bad_options_name_their_cause(fields, values, message):
    def many(cell, settings):
        return jdtfl.solve_many(jax.tree.map(lambda array: array[None], cell), settings)

    for function in (jdtfl.solve, many, lambda *both: jdtfl.evaluate(*both, 0.1, 1e9, 0)):
        with pytest.raises(InputError, match=message):
            function(CELL.replace(**fields), OPTIMAL.replace(**values))


def test_under_jit_a_bad_option_is_a_status():
    def status(changes):
        cell = CELL.replace(subchannel=changes[0], coupling=changes[1] * jnp.eye(4))
        weights = {"energy_weight": changes[2], "latency_weight": changes[3]}
        return jdtfl.evaluate(cell, Settings(subchannels=2, **weights), 0.1, 1e10, 0).status

    good, bad = (
        [1, 0, 1, 0],
        [[2, 0, 1, 0], [0.5, 0, 1, 0], [1, -1e-20, 1, 0], [1, 0, 2, -1], [1, 0, 0, 0]],
    )
    cell_statuses = jax.vmap(status)(jnp.array([good, *bad]))
    assert (cell_statuses == Status.INVALID).tolist() == [False] + [True] * len(bad)
