"""What clients pay under actual accounting, and what their batteries allow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl.learning.ledger import Ledger
from tests import reference
from tests.learning.by_hand import DATA, ONE_STEP, one_round, start

pytestmark = pytest.mark.usefixtures("quick_compiles")

ACTUAL = ONE_STEP.replace(
    accounting="actual", local_epochs=2, cycles_per_sample=1e8, defence="none", bandwidth_hz=2e5
)
CHARGED = ACTUAL.replace(cycles_per_sample=2e8, model_bits=32 * 6026)


def game_of(world, clients, settings=CHARGED):
    cell = {"gain": world.mean_gain[clients], "samples": world.partition.sizes[clients]}
    return reference.algorithm_2(jax.device_get(cell), settings)


def test_batteries_are_never_overdrawn_and_the_others_play_without_who_sits_out(x64):
    settings = ACTUAL.replace(battery_j=4, battery_spread=0.5)
    world, state = start(settings)
    left_j, flat, mixed = np.array(world.battery_j), set(), 0
    assert 2 <= left_j.min() < left_j.max() <= 6
    for _ in range(40):
        before = state
        state, record = one_round(state, world, settings, DATA)
        selected, out, paid_j = map(
            np.array, (record.selected, record.sat_out, record.client_energy_j)
        )
        assert not any([*record.straggled, record.invalid, *paid_j[out]])
        assert len(flat - set(selected)) == min(len(flat), 4)  # they come last
        if out.all():
            jax.tree.map(np.testing.assert_array_equal, state.parameters, before.parameters)
            assert record.latency_s == settings.deadline_s
        else:
            assert paid_j.sum() == pytest.approx(game_of(world, selected[~out]).energy_j)
            assert record.upload_bits == (~out).sum() * CHARGED.model_bits
        if out.sum() == 1 and selected[out][0] not in flat:
            # It could not have paid, if only for what it alone adds to the round.
            added_j = game_of(world, selected).energy_j - paid_j.sum()
            assert added_j > left_j[selected[out]]
            mixed += 1
        left_j[selected] -= paid_j
        flat |= set(selected[np.array(record.flat)])
        assert left_j.min() >= 0
        assert record.energy_left_j == pytest.approx(left_j.sum())
    assert (len(flat), mixed > 0) == (8, True)


def test_one_costly_round_does_not_make_a_client_flat():
    ledger, both = Ledger.first(2, jnp.float32), jnp.arange(2)
    for paid_j, refused_j, left_j, flat in (
        ([0, 4], [90, 0], [10, 10], [False, False]),  # client 0 starts in a deep fade
        ([3, 0], [0, 50], [10, 6], [False, False]),
        ([0, 4], [20, 0], [7, 6], [False, False]),
        ([5, 0], [0, 4], [7, 2], [False, True]),
    ):
        ledger = ledger.after_paying(both, *jnp.array([paid_j, refused_j, left_j], jnp.float32))
        assert ledger.flat.tolist() == flat


def test_a_size_that_depends_on_the_update_is_paid_as_sent(x64):
    def varying(key, uploads, settings):
        """White noise takes 100 kbit. Then even clients send half of that, and odd ones more."""
        is_noise = uploads.updates.std(1) > 0.9
        factor = jnp.where(uploads.clients % 2 == 0, 0.5, settings.kept_share * 1e6)
        return uploads.updates, 1e5 * jnp.where(is_noise, 1, factor)

    def full_power(key, cell, settings):
        return cell.power_max_w, cell.freq_max_hz, cell.twin_max_ratio

    settings = ACTUAL.replace(compressor=varying, scheme=jdtfl.Scheme(full_power, "oma"))
    world, state = start(settings)
    _, record = one_round(state, world, settings, DATA)
    selected = np.array(record.selected)
    odd, gain, sizes = selected % 2 == 1, world.mean_gain[selected], world.partition.sizes[selected]
    assert 0 < odd.sum() < 4
    rate = 5e4 * np.log2(1 + 0.1 * gain / (5e4 * 10 ** (-174 / 10 - 3)))
    compute_s = 2e8 * 0.7 * np.array(sizes) / 1e10
    upload_s = np.where(odd, 10 - compute_s, 5e4 / rate)
    np.testing.assert_allclose(record.client_energy_j, 100 * compute_s + 0.1 * upload_s)
    assert (record.straggled.tolist(), record.upload_bits) == (odd.tolist(), 5e4 * (~odd).sum())
    negative = jax.tree.map(lambda v: -v if v == settings.kept_share else v, settings)
    assert (record.invalid, one_round(state, world, negative, DATA)[1].invalid) == (False, True)
