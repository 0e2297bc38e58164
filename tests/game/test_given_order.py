"""Decoding orders and pairings that a cell, a simple rule or a user's part gives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings, Status
from tests import reference
from tests.game import hard_cells
from tests.game.arrangements import crowded_cells
from tests.helpers import long

CLOSED_FORM = Settings(solver="closed_form")
CELL = Cell(gain=[1e-12, 3e-12, 2e-12], samples=[800, 1200, 1500])


def in_random_orders(cases):
    rng = np.random.default_rng(0)
    return [(c | {"decoding_rank": rng.permutation(len(c["gain"]))}, s) for c, s in cases]


@pytest.mark.parametrize("values", [{}, long({"solver": "dinkelbach", "subchannels": 2})], ids=str)
def test_algorithm_2_follows_the_order_of_the_cell(values):
    cases = in_random_orders(crowded_cells(0, 96, 5, CLOSED_FORM.replace(**values)))
    solved = hard_cells.solve_all(cases, np.float64)
    assert 20 < solved.feasible.sum() < 90
    for n, (cell, settings) in enumerate(cases):
        expected, m = reference.algorithm_2(cell, settings), reference.model(cell, settings)
        assert solved.feasible[n] == (expected is not None)
        np.testing.assert_array_equal(solved.subchannel[n], m.subchannel)
        order = np.lexsort((cell["decoding_rank"], m.subchannel))
        np.testing.assert_array_equal(solved.decoding_rank[n], np.argsort(order))
        if expected:
            np.testing.assert_allclose(solved.power_w[n], expected.power_w, rtol=1e-6)
            assert solved.energy_j[n] == pytest.approx(expected.energy_j, rel=1e-6)


@pytest.mark.parametrize("values", [{"sic_residual": 0.1}, {"scheme": "tdma"}], ids=str)
def test_evaluate_follows_the_order_of_the_cell(values):
    settings, strategy = Settings(**values), ([0.1, 0.02, 0.05], [2e9, 1e9, 3e9], [0.3] * 3)
    for rank in itertools.permutations(range(3)):
        cell = {"gain": CELL.gain, "samples": CELL.samples, "decoding_rank": rank}
        expected = reference.outcome(reference.model(cell, settings), *strategy)
        found = jdtfl.evaluate(Cell(**cell), settings, *strategy)
        np.testing.assert_allclose(found.upload_s, expected.upload_s, rtol=1e-5)
        assert found.latency_s == pytest.approx(expected.latency_s, rel=1e-5)


def test_parts_give_the_order_and_the_pairing_in_which_a_scheme_gets_the_clients():
    def by_place(key, cell, settings):
        return 0.02 * jnp.arange(1.0, 4), None, cell.twin_max_ratio

    settings = Settings(
        scheme=by_place,
        subchannels=2,
        decoding_order=lambda key, cell, settings: -cell.gain / cell.power_max_w,
        pairing=lambda key, cell, settings: cell.samples > 1400,
    )
    found = jdtfl.solve(CELL, settings)
    assert (found.decoding_rank.tolist(), found.subchannel.tolist()) == ([0, 1, 2], [0, 0, 1])
    np.testing.assert_allclose(found.power_w, [0.02, 0.04, 0.06])
    cell = {"gain": CELL.gain, "samples": CELL.samples, "subchannel": [0, 0, 1]}
    m = reference.model(cell | {"decoding_rank": [0, 1, 2]}, Settings(subchannels=2))
    np.testing.assert_allclose(found.upload_s, reference.upload_s(m, found.power_w), rtol=1e-5)


def test_evaluate_sees_an_edit_of_the_order():
    sign = [1.0]
    settings = Settings(decoding_order=lambda key, cell, settings: sign[0] * cell.gain)
    strongest_first = jdtfl.evaluate(CELL, settings, 0.1, None, 0.3).sinr
    sign[0] = -1.0
    weakest_first = jdtfl.evaluate(CELL, settings, 0.1, None, 0.3).sinr
    assert (strongest_first.argmax(), weakest_first.argmax()) == (0, 1)


def serves(cell, settings, rank):
    m = reference.model(cell | {"decoding_rank": rank}, settings)
    return reference.clients_can_finish(m, settings.deadline_s)


@pytest.mark.long
@pytest.mark.parametrize("has_minimum_power", [False, True])
def test_tolerance_serves_whatever_any_order_serves_unless_there_is_a_minimum_power(
    has_minimum_power,
):
    rng, settings = np.random.default_rng(0), CLOSED_FORM.replace(bandwidth_hz=2e5)
    cases = [
        {
            "gain": 10 ** rng.uniform(-14.6, -14, 3),
            "samples": np.ones(3),
            "model_bits": rng.uniform(1e5, 2e6, 3),
            "power_min_w": rng.uniform(0, 0.1, 3) * has_minimum_power,
        }
        for _ in range(1000)
    ]
    cells = Cell(**{name: np.array([cell[name] for cell in cases]) for name in cases[0]})
    with jax.enable_x64():
        by_rule = jdtfl.solve_many(cells, settings.replace(decoding_order="tolerance")).feasible
    orders = list(itertools.permutations(range(3)))
    by_any = np.array([any(serves(cell, settings, rank) for rank in orders) for cell in cases])
    by_gain = np.array(
        [serves(cell, settings, np.argsort(np.argsort(-cell["gain"]))) for cell in cases]
    )
    assert by_gain.sum() + 20 < by_any.sum() < 950
    assert not (by_rule & ~by_any).any()
    assert (by_any & ~by_rule).any() == has_minimum_power


def test_gain_per_cycle_decodes_the_busiest_of_equal_clients_last():
    settings = CLOSED_FORM.replace(decoding_order="gain_per_cycle")
    assert jdtfl.solve(CELL, settings).decoding_rank.tolist() == [2, 0, 1]


@pytest.mark.parametrize("rank", [[0, 1, 1], [1, 2, 3], [0, 0.5, 2], [-1, 0, 1], [0, np.nan, 1], 0])
def test_a_rank_that_is_no_permutation_is_refused_or_invalid(rank):
    with pytest.raises(InputError, match="decoding_rank must give each client a place of its own"):
        CELL.replace(decoding_rank=rank)
    assert status_under(np.float32(rank) * np.ones(3, np.float32)) == Status.INVALID
    assert status_under(np.float32([2, 0, 1])) == Status.FEASIBLE


@jax.jit
def status_under(rank):
    return jdtfl.solve(CELL.replace(decoding_rank=rank), CLOSED_FORM).status


def test_the_rank_of_padding_is_not_read():
    assert CELL.replace(decoding_rank=[2, 2, 0], active=[True, False, True]).decoding_rank[0] == 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"decoding_order": "best"}, "decoding_order='best': set solver='optimal'"),
        ({"pairing": "best", "subchannels": 2}, "pairing='best': set solver='optimal'"),
        ({"decoding_order": "best", "scheme": "random"}, "not for scheme random"),
        ({"pairing": "best", "subchannels": 2, "scheme": "over_the_air"}, "over the air"),
        ({"decoding_order": lambda key, cell, settings: cell.gain[:2]}, r"priorities .* \(3,\)"),
    ],
)
def test_what_cannot_be_done_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        jdtfl.solve(CELL, Settings(**values), jax.random.key(0))


def test_evaluate_asks_for_what_best_leaves_open():
    with pytest.raises(InputError, match="evaluate needs the decoding order"):
        jdtfl.evaluate(CELL, Settings(decoding_order="best"), 0.1, None, 0.3)


@pytest.mark.parametrize(
    ("fields", "values", "reason"),
    [
        ({"decoding_rank": [2, 0, 1]}, {"scheme": "oma"}, "it is for NOMA and TDMA"),
        ({"coupling": np.zeros((3, 3))}, {"decoding_order": "best"}, "the coupling replaces"),
    ],
)
def test_an_order_without_effect_gets_a_note(fields, values, reason, caplog):
    jax.eval_shape(jdtfl.solve, CELL.replace(**fields), Settings(solver="optimal", **values))
    assert f"cannot affect the results: {reason}" in caplog.text
