"""Each against its published definition in plain NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jdtfl import Settings
from jdtfl.learning import optimisers
from jdtfl.learning.compression import compress
from jdtfl.learning.optimisers import flush_accumulated
from jdtfl.learning.uploads import Uploads
from tests import reference
from tests.learning.by_hand import (
    DATA,
    ONE_STEP,
    flat,
    loss_and_gradient,
    one_round,
    samples_of,
    start,
)

MNIST_MLP, TOY_MLP = 101_770, 6026


@jax.jit
def compressed(updates, settings, key=None):
    rows = jnp.arange(len(updates))
    uploads = Uploads(updates, rows + 1.0, rows >= 0, rows)
    return compress(jax.random.key(0) if key is None else key, uploads, settings)


def top_k(update, count):
    kept, sent = np.argsort(-np.abs(update), kind="stable")[:count], np.zeros_like(update)
    sent[kept] = update[kept]
    return sent


@given(st.integers(0, 2**32), st.floats(1e-9, 1), st.booleans())
def test_top_k_keeps_exactly_the_largest_even_among_ties(seed, share, tied):
    updates = np.random.default_rng(seed).standard_cauchy((3, 64)).astype(np.float32)
    updates = (updates.round() if tied else updates) * np.float32([[1], [1e-30], [0]])
    count = max(round(float(np.float32(share) * 64)), 1)
    received, bits = compressed(updates, Settings(compressor="top_k", kept_share=share))
    np.testing.assert_array_equal(received, [top_k(update, count) for update in updates])
    assert bits == count * (32 + 6)


def test_both_compressors_at_the_size_of_the_mlp():
    updates = np.random.default_rng(0).laplace(size=(5, MNIST_MLP)).astype(np.float32)
    received, bits = compressed(updates, Settings(compressor="top_k", kept_share=0.1))
    np.testing.assert_array_equal(received, [top_k(update, 10_177) for update in updates])
    assert bits == 10_177 * (32 + 17)

    received, bits = compressed(updates, Settings(compressor="quantise", quantiser_bits=4))
    step = np.abs(updates).max(1, keepdims=True) / 7
    levels, exact = np.asarray(received) / step, updates / step
    assert bits == 4 * MNIST_MLP + 32
    np.testing.assert_allclose(levels, levels.round(), atol=1e-5)
    assert np.abs(levels - exact).max() < 1
    # Each rounds up as often as its fraction says, and independently of the other clients.
    fraction, error = exact - np.floor(exact), levels - exact
    for low in np.arange(0, 1, 0.2):
        own = (low <= fraction) & (fraction < low + 0.2)
        assert abs(error[own].mean()) < 5 * 0.5 / own.sum() ** 0.5
    assert error.var() == pytest.approx((fraction * (1 - fraction)).mean(), rel=0.01)
    twice = compressed(updates[[0] * 5], Settings(compressor="quantise", quantiser_bits=4))[0]
    assert abs(np.corrcoef(twice[:2] - updates[:1])[0, 1]) < 0.02
    assert not compressed(0 * updates, Settings(compressor="quantise"))[0].any()


def test_rounds_with_fedprox_top_k_error_feedback_and_fedadam_match_numpy(x64):
    settings = ONE_STEP.replace(
        accounting="actual",
        local_epochs=3,
        proximal_weight=0.4,
        compressor="top_k",
        kept_share=0.05,
        error_feedback=True,
        server_optimiser="fedadam",
        server_momentum=0.8,
        defence="none",
        twin_max_ratio=0.25001,
        cycles_per_sample=2e8,
    )
    scenario, state = start(settings)
    weights, sizes = flat(state.parameters), np.asarray(scenario.partition.sizes)
    residuals, first, second = np.zeros((8, TOY_MLP)), 0, 0
    charged = settings.replace(cycles_per_sample=6e8, model_bits=301 * (32 + 13))

    def update_on(*parts):
        own, batch = weights, [np.concatenate(each) for each in zip(*parts, strict=True)]
        for _ in range(3):
            own = own - 0.5 * (loss_and_gradient(own, *batch)[1] + 0.4 * (own - weights))
        return own - weights

    for step in range(1, 6):
        state, record = one_round(state, scenario, settings, DATA)
        selected = record.selected.tolist()
        mapped = {m: round(0.25001 * sizes[m]) for m in selected}
        received = []
        for m in selected:
            meant = residuals[m] + update_on(
                [part[mapped[m] :] for part in samples_of(scenario, m)]
            )
            received.append(top_k(meant, 301))
            residuals[m] = meant - received[-1]
        twin = update_on(
            *([part[: mapped[m]] for part in samples_of(scenario, m)] for m in selected)
        )
        shares = [*(sizes[m] - mapped[m] for m in selected), sum(mapped.values())]
        mean = np.average([*received, twin], 0, shares)
        first, second = 0.8 * first + 0.2 * mean, 0.99 * second + 0.01 * mean**2
        spread = np.sqrt(second / (1 - 0.99**step))
        weights = weights + 0.01 * first / (1 - 0.8**step) / (spread + 1e-3)
        np.testing.assert_allclose(flat(state.parameters), weights, atol=1e-10)

        cell = {"gain": np.asarray(scenario.mean_gain)[selected], "samples": sizes[selected]}
        assert record.energy_j == pytest.approx(reference.algorithm_2(cell, charged).energy_j)
        assert record.upload_bits == 4 * charged.model_bits


@pytest.mark.parametrize(
    ("values", "rate", "momentum"),
    [
        ({"server_optimiser": "fedavgm"}, 1, 0.9),
        ({"server_learning_rate": 0.3}, 0.3, 0),
        ({"server_optimiser": optax.sgd(2, 0.5)}, 2, 0.5),
    ],
)
def test_the_server_steps_with_momentum_but_not_in_a_silent_round(values, rate, momentum):
    settings, updates = Settings(**values), np.random.default_rng(0).normal(size=(5, 3))
    ours, theirs, velocity = jnp.zeros(3), 0, 0
    state = optimisers.server_optimiser_of(settings).init(ours)
    for update, heard in zip(updates, [True, True, False, True, True], strict=True):
        ours, state = optimisers.server_step(ours, jnp.asarray(update), state, heard, settings)
        if heard:
            velocity = momentum * velocity + update
            theirs = theirs + rate * velocity
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_multisteps_applies_what_is_left_and_its_schedule_counts_on_across_rounds(x64):
    """Three passes of one batch each are two updates, at the rates 0.5, 0.25, 0.125 ..."""
    halving = optax.MultiSteps(optax.sgd(lambda count: 0.5 ** (count + 1.0)), 2)
    settings = ONE_STEP.replace(
        optimiser=halving, local_epochs=3, selected=1, scheme="ideal", defence="none"
    )
    scenario, state = start(settings)
    weights = flat(state.parameters)
    for number in range(3):
        state, record = one_round(state, scenario, settings, DATA)
        for count in (2 * number, 2 * number + 1):
            gradient = loss_and_gradient(weights, *samples_of(scenario, int(record.selected[0])))[1]
            weights = weights - 0.5 ** (count + 1) * gradient
        np.testing.assert_allclose(flat(state.parameters), weights, atol=1e-7)


@pytest.mark.parametrize(
    ("optimiser", "step"),
    [
        (optax.MultiSteps(optax.sgd(1), 4), -3),
        (optax.MultiSteps(optax.sgd(1), 3), -3),
        (optax.MultiSteps(optax.sgd(1), 7, use_grad_mean=False), -9),
        (optax.chain(optax.clip(3), optax.MultiSteps(optax.sgd(1), 9), optax.scale(2)), -4),
        (optax.chain(optax.sgd(1), optax.apply_every(5)), -9),
    ],
)
def test_accumulated_gradients_are_applied_wherever_they_are_held(optimiser, step):
    weights = jnp.zeros(2)
    state, update = optimiser.init(weights), jax.jit(optimiser.update)
    for gradient in (1.0, 2.0, 6.0):
        change, state = update(jnp.full(2, gradient, jnp.float32), state, weights)
        weights += change
    weights, _ = flush_accumulated(optimiser, weights, state)
    np.testing.assert_allclose(weights, step, rtol=1e-5)


@pytest.mark.parametrize("injected", [False, True])
def test_only_clocks_go_on_while_adam_starts_afresh(injected):
    make = optax.inject_hyperparams(optax.adam) if injected else optax.adam
    optimiser, weights = make(optax.exponential_decay(1, 1, 0.5)), jnp.zeros(2)
    state = fresh = optimiser.init(weights)
    for _ in range(3):
        _, state = optimiser.update(weights - 7, state, weights)
    later = optimisers.restart_optimiser(fresh, optimisers.step_counters(state), jax.random.key(0))
    # Adam's first step is the rate against the gradient's sign.
    np.testing.assert_allclose(optimiser.update(weights + 3, later, weights)[0], -1 / 8, rtol=1e-4)


def test_an_optimisers_noise_differs_between_trainers():
    noisy, weights = optax.add_noise(1, 0, key=0), jnp.zeros(2000)
    one, other = (
        noisy.update(
            weights, optimisers.restart_optimiser(noisy.init(weights), [jnp.int32(0)], key)
        )[0]
        for key in jax.random.split(jax.random.key(0))
    )
    assert np.std(one - other) == pytest.approx(math.sqrt(2), rel=0.1)
