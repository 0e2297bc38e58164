import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings, Status
from tests import reference
from tests.game.hard_cells import hard_cells, stacked
from tests.helpers import draw_cells, row, solve_batch

CELL = Cell([1e-12, 1e-10, 1e-13], [800, 1600, 1200])
EVERY_OPTION = ("weights", "model_bits", "subchannel", "coupling")


def any_moves(cells, rng):
    """Within the limits, and late as often as not."""

    def between(low, high):
        return low + rng.random(low.shape) * (high - low)

    return (
        between(cells.power_min_w, cells.power_max_w),
        between(cells.freq_min_hz, cells.freq_max_hz),
        between(0 * cells.twin_max_ratio, cells.twin_max_ratio),
        rng.dirichlet(np.ones(cells.gain.shape[1]), len(cells.gain)),
    )


def finish_s(m, expected):
    ready_s = (
        np.full(m.n, expected.compute_s.max()) if m.s.timing == "common" else expected.compute_s
    )
    ends_s, free_s = ready_s + expected.upload_s, 0
    for n in np.argsort(-m.waits_for.sum(1)) if m.s.scheme == "tdma" else ():
        ends_s[n] = free_s = max(free_s, ready_s[n]) + expected.upload_s[n]
    return ends_s


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ({"subchannels": 3}, ("weights", "model_bits", "subchannel")),
        ({"subchannels": 2, "sic_residual": 0.01, "timing": "common"}, ()),
        ({"subchannels": 2}, EVERY_OPTION),
        ({"scheme": "tdma"}, ("model_bits", "coupling")),
        ({"scheme": "fdma"}, ("model_bits", "coupling")),
    ],
)
def test_costs_and_slacks_are_numpys_whether_late_or_not(default_flags, x64, values, options):
    cases = hard_cells(0, 48, 5, Settings(**values), options)
    cells, settings = stacked(cases)
    moves = any_moves(cells, np.random.default_rng(0))[: 3 + (settings.scheme == "fdma")]
    found = jax.device_get(jax.vmap(jdtfl.evaluate)(cells, settings, *moves))
    assert 0 < found.feasible.sum() < len(cases)
    for n, (cell, s) in enumerate(cases):
        own, m = row(found, n), reference.model(cell, s)
        expected = reference.outcome(m, *row(moves, n))
        for name in ("energy_j", "latency_s", "objective", "compute_s", "upload_s"):
            np.testing.assert_allclose(getattr(own, name), getattr(expected, name), rtol=1e-9)
        np.testing.assert_allclose(own.slack_s, s.deadline_s - finish_s(m, expected), rtol=1e-8)
        twins_s = expected.twin_cycles.sum() / s.server_freq_hz
        assert own.server_slack_s == pytest.approx(s.deadline_s - twins_s)
        assert own.feasible == (expected.violation < 1e-9)


@pytest.mark.parametrize("access", ["noma", "fdma"])
def test_a_users_scheme_is_judged_as_evaluate_judges_it(access, caplog):
    def move(key, cell, settings):
        shares = [cell.gain**-0.2 / (cell.gain**-0.2).sum()] * (access == "fdma")
        return cell.samples / 15_000, None, cell.samples / 6000, *shares

    settings = Settings(scheme=jdtfl.Scheme(move, access), latency_weight=2)
    cells = draw_cells(200, Settings())
    solved = solve_batch(cells, settings)
    own = jax.vmap(lambda cell: jdtfl.evaluate(cell, settings, *move(None, cell, None)))(cells)
    np.testing.assert_array_equal(solved.status, own.status)
    assert 100 < own.feasible.sum() < 200
    assert (own.objective > 0).all()
    np.testing.assert_allclose(solved.objective, own.objective * own.feasible, rtol=1e-5)
    assert not caplog.text


def test_gradients_of_a_late_allocation_match_finite_differences(x64):
    cell, settings = CELL.replace(gain=jnp.array([1e-12, 1e-10, 1e-16])), Settings(scheme="fdma")
    moves = jnp.array([[0.02, 0.05, 0.1], [1e9, 1e9, 2e9], [0.1, 0.3, 1], [0.2, 0.3, 0.5]])

    def measured(factors):
        costs = jdtfl.evaluate(cell, settings, *(moves * factors))
        return jnp.append(costs.slack_s, costs.energy_j)

    ones, steps = jnp.ones((4, 3)), 1e-7 * jnp.eye(12).reshape(12, 4, 3)
    assert (measured(ones)[1:3] < 0).all()
    # From below, since a ratio of 1 is at its limit.
    differences = (measured(ones)[None] - jax.vmap(measured)(1 - steps)) / 1e-7
    found = jax.jacrev(measured)(ones).reshape(4, 12).T
    np.testing.assert_allclose(found, differences, rtol=1e-4, atol=1e-5)
    assert (np.abs(found).max(1) > 0.01).sum() == 11  # a full twin leaves no use for the CPU


@pytest.mark.parametrize("scheme", ["proposed", "tdma", "fdma"])
def test_gradients_stay_finite_on_dead_links_idle_cpus_and_padding(scheme):
    cell = Cell([0, 1e-22, 1e-12, 1e-9, 1e-11], 900.0, active=[1, 1, 1, 0, 1])
    shares = [jnp.array([0.5, 0.2, 0.3, 0, 0])] * (scheme == "fdma")

    def loss(gain, *moves):
        costs = jdtfl.evaluate(cell.replace(gain=gain), Settings(scheme=scheme), *moves)
        return jnp.log(costs.cost) + jnp.log1p(jax.nn.relu(-costs.slack_s)).sum()

    moves = jnp.array([0.1, 0.1, 0, 0, 0.1]), jnp.array([1e9, 1e9, 1e9, 0, 0]), jnp.ones(5), *shares
    value, slopes = jax.value_and_grad(loss, range(len(moves) + 1))(jnp.array(cell.gain), *moves)
    assert np.isfinite([value, *np.ravel(slopes)]).all()


def test_moves_may_be_plain_numbers_and_a_broken_limit_is_a_status():
    listed = jdtfl.evaluate(CELL, Settings(), [0.1] * 3, [5_000_000_000] * 3, np.zeros(3))
    assert listed.feasible
    assert jdtfl.evaluate(CELL, Settings(), 0.1, 5_000_000_000, 0).energy_j == listed.energy_j
    assert jdtfl.evaluate(CELL, Settings(), 0.2, 5e9, 0).status == Status.INVALID
    fdma = Settings(scheme="fdma")
    assert jdtfl.evaluate(CELL, fdma, 0.1, 5e9, 0, 0.34).status == Status.INVALID
    equal, oma = (jdtfl.evaluate(CELL, s, 0.1, 5e9, 0) for s in (fdma, Settings(scheme="oma")))
    assert equal.energy_j == pytest.approx(float(oma.energy_j), rel=1e-6)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (([0.1, 0.1], 1e9, 0), r"power_w has shape \(2,\)"),
        ((0.1, "fast", 0), "freq_hz must be one real number"),
        ((0.1, 1e9, None), "twin_ratio must be one real number"),
        ((0.1, 1e9, 0, [0.3] * 3), "band_share is for scheme='fdma'"),
    ],
)
def test_bad_moves_name_their_cause(moves, message):
    with pytest.raises(InputError, match=message):
        jdtfl.evaluate(CELL, Settings(), *moves)
