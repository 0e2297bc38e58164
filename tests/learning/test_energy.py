"""What clients pay under actual accounting, and what their batteries allow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl.game.cell import CellArrays
from jdtfl.game.stragglers import execute_plan, plan_round
from jdtfl.learning.ledger import Ledger
from jdtfl.numerics.precision import cast_settings
from tests import reference
from tests.learning.by_hand import DATA, ONE_STEP, descended, flat, one_round, samples_of, start

ACTUAL = ONE_STEP.replace(
    accounting="actual", local_epochs=2, cycles_per_sample=1e8, defence="none", bandwidth_hz=2e5
)
CHARGED = ACTUAL.replace(cycles_per_sample=2e8, model_bits=32 * 6026)


def game_of(scenario, clients, settings=CHARGED):
    cell = {"gain": scenario.mean_gain[clients], "samples": scenario.partition.sizes[clients]}
    return reference.algorithm_2(jax.device_get(cell), settings)


def test_batteries_are_never_overdrawn_and_the_others_play_without_who_sits_out(x64):
    settings = ACTUAL.replace(battery_j=4, battery_spread=0.5)
    scenario, state = start(settings)
    left_j, is_flat, mixed = np.array(scenario.battery_j), set(), 0
    assert 2 <= left_j.min() < left_j.max() <= 6
    for _ in range(40):
        before = state
        state, record = one_round(state, scenario, settings, DATA)
        selected, out, paid_j = map(
            np.array, (record.selected, record.sat_out, record.client_energy_j)
        )
        assert not any([*record.straggled, record.invalid, *paid_j[out]])
        assert len(is_flat - set(selected)) == min(len(is_flat), 4)  # they come last
        if out.all():
            jax.tree.map(np.testing.assert_array_equal, state.parameters, before.parameters)
            assert record.latency_s == settings.deadline_s
        else:
            assert paid_j.sum() == pytest.approx(game_of(scenario, selected[~out]).energy_j)
            assert record.upload_bits == (~out).sum() * CHARGED.model_bits
        if out.sum() == 1 and selected[out][0] not in is_flat:
            # It could not have paid, if only for what it alone adds to the round.
            added_j = game_of(scenario, selected).energy_j - paid_j.sum()
            assert added_j > left_j[selected[out]]
            mixed += 1
        left_j[selected] -= paid_j
        is_flat |= set(selected[np.array(record.flat)])
        assert left_j.min() >= 0
        assert record.energy_left_j == pytest.approx(left_j.sum())
    assert (len(is_flat), mixed > 0) == (8, True)


def test_one_costly_round_does_not_make_a_client_flat():
    ledger, both = Ledger.first(2, jnp.float32), jnp.arange(2)
    for paid_j, refused_j, left_j, is_flat in (
        ([0, 4], [90, 0], [10, 10], [False, False]),  # client 0 starts in a deep fade
        ([3, 0], [0, 50], [10, 6], [False, False]),
        ([0, 4], [20, 0], [7, 6], [False, False]),
        ([5, 0], [0, 4], [7, 2], [False, True]),
    ):
        ledger = ledger.with_energy(both, *jnp.array([paid_j, refused_j, left_j], jnp.float32))
        assert ledger.flat.tolist() == is_flat


def above_threshold(key, uploads, settings):
    """White noise would keep nearly all its entries, and an update keeps a few."""
    kept = jnp.abs(uploads.updates) > 0.03
    return jnp.where(kept, uploads.updates, 0), jnp.sign(settings.kept_share) * 45 * kept.sum(1)


def test_the_game_is_played_for_the_size_that_is_really_sent(x64):
    settings = ACTUAL.replace(
        compressor=above_threshold, local_epochs=1, twin_max_ratio=0.25001, bandwidth_hz=2e3
    )
    scenario, state = start(settings)
    _, record = one_round(state, scenario, settings, DATA)
    selected, weights, bits = np.array(record.selected), flat(state.parameters), []
    for client in selected:
        images, labels = samples_of(scenario, client)
        local = slice(round(0.25001 * len(labels)), None)
        update = descended(weights, [(images[local], labels[local])]) - weights
        bits.append(45 * (np.abs(update) > 0.03).sum())
    cell = {"gain": scenario.mean_gain[selected], "samples": scenario.partition.sizes[selected]}
    cell = jax.device_get(cell)
    assert not reference.clients_can_finish(
        reference.model(cell, settings.replace(model_bits=45 * 6026)), 10
    )
    expected = jdtfl.solve(jdtfl.Cell(**cell, model_bits=np.array(bits, float)), settings)
    assert (record.straggled.any(), record.upload_bits) == (False, sum(bits))
    assert record.energy_j == pytest.approx(float(expected.energy_j), rel=1e-9)

    # A server that takes only a part of the twins makes the sizes and the ratios move each other.
    _, tight = one_round(state, scenario, settings.replace(server_freq_hz=3e8), DATA)
    assert (tight.straggled.any(), tight.twin_share < 0.2) == (False, True)
    negative = jax.tree.map(lambda v: -v if v == settings.kept_share else v, settings)
    assert (record.invalid, one_round(state, scenario, negative, DATA)[1].invalid) == (False, True)


def test_an_upload_above_its_planned_size_is_made_up_for_by_the_cpu(x64):
    settings = jdtfl.Settings(solver="closed_form", power_min_w=0.1, freq_max_hz=3e9)
    cell = CellArrays(jnp.array([1e-13]), jnp.array([1500.0]))
    plan = jax.jit(plan_round)(cell, cast_settings(settings, jnp.float64), {})
    upload_s = 1 / np.log2(1 + 0.1 * 1e-13 / 10**-14.4)
    for stretch, arrives in ((1, True), (3, True), (13, False)):
        costs = execute_plan(plan, jnp.full(1, stretch, float))
        freq_hz = min(1.05e10 / (10 - stretch * upload_s), 3e9)
        sending_s = min(stretch * upload_s, 10 - 1.05e10 / freq_hz)
        assert costs.arrived.tolist() == [arrives]
        assert costs.energy_j == pytest.approx(1e-28 * 1.05e10 * freq_hz**2 + 0.1 * sending_s)


@pytest.mark.long
def test_under_the_papers_accounting_a_compressor_scales_model_bits(x64):
    settings = ONE_STEP.replace(compressor="quantise", quantiser_bits=4, defence="none")
    scenario, state = start(settings)
    _, record = one_round(state, scenario, settings, DATA)
    bits = 1e6 * (4 * 6026 + 32) / (32 * 6026)
    expected = game_of(scenario, np.array(record.selected), ONE_STEP.replace(model_bits=bits))
    assert (record.upload_bits, record.energy_j) == pytest.approx((4 * bits, expected.energy_j))
