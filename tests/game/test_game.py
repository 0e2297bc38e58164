import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jdtfl
from jdtfl import Cell, InputError, Settings, Status
from tests import reference
from tests.game.hard_cells import hard_cells, solve_all
from tests.helpers import draw_cells, long, row, solve_batch

CLOSED = Settings(solver="closed_form")
SOLVERS = ["closed_form", "dinkelbach", "optimal"]


@pytest.mark.parametrize(
    ("clients", "values", "options"),
    [
        (5, {"solver": "dinkelbach"}, ()),
        long(5, {"solver": "dinkelbach", "subchannels": 3}, ("subchannel", "model_bits")),
        long(5, {"start": "full_speed", "scheme": "no_twin", "subchannels": 2}, ()),
        long(5, {"scheme": "oma"}, ("model_bits",)),
        long(1, {}, ()),
        long(20, {}, ()),
    ],
)
def test_algorithm_2_matches_the_numpy_reference(default_flags, clients, values, options):
    cases = hard_cells(0, 160, clients, CLOSED.replace(**values), options)
    double, single = solve_all(cases, np.float64), solve_all(cases, np.float32)
    assert 40 < double.feasible.sum() < 160
    np.testing.assert_array_equal(single.status, double.status)
    np.testing.assert_allclose(single.energy_j, double.energy_j, rtol=1e-3)
    for n, (cell, settings) in enumerate(cases):
        expected = reference.algorithm_2(cell, settings)
        assert double.feasible[n] == (expected is not None)
        if expected:
            for name in (
                "power_w",
                "freq_hz",
                "twin_ratio",
                "server_share",
                "energy_j",
                "latency_s",
            ):
                np.testing.assert_allclose(
                    getattr(double, name)[n], getattr(expected, name), rtol=1e-6, atol=1e-14
                )
            assert (
                reference.outcome(reference.model(cell, settings), *row(single, n)[:3]).violation
                < 1e-4
            )


@pytest.fixture(scope="module")
def equilibria():
    cases = hard_cells(1, 120, 5, CLOSED)
    solved = solve_all(cases, np.float64)
    models = [
        (reference.model(*case), row(solved, n))
        for n, case in enumerate(cases)
        if solved.feasible[n]
    ]
    return [(m, a, reference.outcome(m, *a[:3])) for m, a in models]


def test_a_second_pass_changes_nothing(equilibria):
    for m, allocation, _ in equilibria:
        again = reference.one_pass(
            m, allocation.twin_ratio, freq_hz=allocation.freq_hz * (1 + 1e-12)
        )
        np.testing.assert_allclose(again.energy_j, allocation.energy_j, rtol=1e-6)


def test_the_server_cannot_gain_by_deviating(equilibria):
    for m, allocation, outcome in equilibria:
        # Over shares and 1/T, the server's problem is a linear program.
        seconds = outcome.twin_cycles / m.s.server_freq_hz
        limits = np.vstack([np.c_[-np.eye(m.n), seconds], np.r_[np.ones(m.n), 0]])
        best = optimize.linprog(
            np.r_[np.zeros(m.n), -1],
            limits,
            np.r_[np.zeros(m.n), 1],
            bounds=[(0, 1)] * m.n + [(0, 1 / outcome.clients_s)],
        )
        assert allocation.latency_s == pytest.approx(-1 / best.fun, rel=1e-6)
        assert allocation.server_share.sum() <= 1 + 1e-9
        assert (seconds <= allocation.server_share * allocation.latency_s * (1 + 1e-9)).all()


def test_a_client_cannot_gain_by_changing_one_of_its_variables(equilibria):
    allowed = 0
    for m, allocation, outcome in equilibria[::2]:
        for variable, client in np.ndindex(3, m.n):
            for factor in (0.5, 0.9, 0.999, 1.001, 1.1, 2):
                changed = np.array(allocation[:3])
                changed[variable, client] *= factor
                if (other := reference.outcome(m, *changed)).violation <= 1e-12:
                    allowed += 1
                    assert other.client_energy_j[client] >= outcome.client_energy_j[client] * (
                        1 - 1e-9
                    )
    assert allowed > 200


def test_a_cell_that_full_power_cannot_serve_starts_again_and_says_so():
    narrow = CLOSED.replace(bandwidth_hz=2e5)
    cells = draw_cells(5000, narrow)
    first, second = (
        solve_batch(cells, narrow),
        solve_batch(cells, narrow.replace(start="full_speed")),
    )
    assert 0.005 < first.fell_back.mean(where=first.feasible) < 0.04
    np.testing.assert_array_equal(first.feasible, second.feasible)
    np.testing.assert_allclose(
        first.energy_j[first.fell_back], second.energy_j[first.fell_back], rtol=1e-5
    )


@given(
    st.permutations(range(5)), st.integers(0, 1000), st.sampled_from(["proposed", "oma", "random"])
)
def test_the_order_of_clients_does_not_matter(order, seed, scheme):
    settings, order = CLOSED.replace(scheme=scheme), np.array(order)
    cell = jdtfl.draw(jax.random.key(seed), CLOSED).replace(power_max_w=np.linspace(0.05, 0.2, 5))
    shuffled = Cell(
        cell.gain[order], cell.samples[order], power_max_w=cell.power_max_w[order], key=cell.key
    )
    for plain, moved in zip(
        jdtfl.solve(cell, settings), jdtfl.solve(shuffled, settings), strict=True
    ):
        np.testing.assert_array_equal(plain[order] if plain.ndim else plain, moved)


def test_equal_gains_are_decoded_in_the_callers_order():
    cell = {"gain": [1e-12] * 5, "samples": [1200.0] * 5}
    allocation = jdtfl.solve(Cell(**cell), CLOSED)
    assert (np.diff(allocation.upload_s) < 0).any()
    np.testing.assert_allclose(
        allocation.power_w, reference.algorithm_2(cell, CLOSED).power_w, rtol=1e-4
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_cause_has_its_status_and_spoils_no_neighbour(solver):
    settings = Settings(solver=solver, server_freq_hz=1e9)
    gain = jnp.array([[1e-11, 1e-12]] * 6).at[1, 0].set(0).at[4, 1].set(jnp.nan)
    samples = jnp.array(
        [[900, 900], [900, 900], [900, 20_000], [11_000, 11_000], [900, 900], [900, 900.0]]
    )
    solved = jax.jit(jax.vmap(lambda g, d: jdtfl.solve(Cell(g, d), settings)))(gain, samples)
    assert [Status(s).name for s in solved.status.tolist()] == [
        "FEASIBLE",
        "RADIO",
        "CLIENT_CPU",
        "SERVER",
        "INVALID",
        "FEASIBLE",
    ]
    assert not any(np.isnan(field).any() for field in solved)
    assert not solved.power_w[1:5].any()
    assert solved.energy_j[0] == solved.energy_j[5] > 0


def test_a_binding_budget_shrinks_all_twins_alike():
    allocation = jdtfl.solve(Cell([1e-11, 1e-12], [1000, 3000]), CLOSED.replace(server_freq_hz=4e8))
    np.testing.assert_allclose(allocation.twin_ratio, 0.1, rtol=1e-6)
    np.testing.assert_allclose(allocation.server_share, [0.25, 0.75], rtol=1e-6)


def test_even_shrinking_that_misses_a_feasible_cell_does_not_call_it_infeasible():
    cell, slow = Cell([1e-11, 1e-12], [11_500, 9000]), Settings(server_freq_hz=2e9)
    assert jdtfl.solve(cell, slow.replace(solver="closed_form")).status == Status.NOT_FOUND
    assert jdtfl.solve(cell, slow.replace(solver="optimal")).feasible


@pytest.mark.parametrize(
    "values",
    [
        {"solver": "dinkelbach", "scheme": "oma"},
        long({"solver": "optimal", "subchannels": 2}),
        long({"scheme": "tdma"}),
    ],
)
def test_padding_has_no_effect(values):
    settings = Settings(twin_size_error=10, **values)
    plain = jdtfl.solve(Cell([1e-13, 1e-12], [1500, 900]), settings)
    padded = jdtfl.solve(
        Cell([1e-3, 1e-13, 0, 1e-12], [1e6, 1500, 0, 900], active=[0, 1, 0, 1]), settings
    )
    np.testing.assert_allclose(padded.energy_j, plain.energy_j, rtol=2e-4)
    np.testing.assert_allclose(padded.server_share[1::2], plain.server_share, rtol=1e-3)
    assert not np.array([*padded[:6], padded.band_share])[:, ::2].any()


def test_random_fills_its_boxes_and_is_judged_like_any_scheme():
    settings = Settings(scheme="random", deadline_s=1e6, fading="none")
    cells = draw_cells(4000, settings)
    solved = jax.device_get(solve_batch(cells, settings))
    for values, low, high in (
        (solved.power_w, 0.01, 0.1),
        (solved.freq_hz, 1e9, 1e10),
        (solved.twin_ratio, 0, 0.3),
    ):
        np.testing.assert_allclose(
            np.quantile((values - low) / (high - low), [0, 0.3, 1]), [0, 0.3, 1], atol=0.02
        )
    tight = settings.replace(deadline_s=5, server_freq_hz=2e9)
    judged = jax.device_get(solve_batch(cells, tight))
    assert {Status.FEASIBLE, Status.RADIO, Status.CLIENT_CPU, Status.SERVER} == set(
        judged.status.tolist()
    )
    for n in range(100):
        model = reference.model({"gain": cells.gain[n], "samples": cells.samples[n]}, tight)
        expected = reference.outcome(model, *row(solved, n)[:3])
        assert judged.feasible[n] == (expected.violation <= 0)
        assert judged.cost[n] == pytest.approx(
            (expected.energy_j + expected.latency_s) * judged.feasible[n], rel=1e-4
        )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"scheme": "random"}, "needs a key"),
        ({"scheme": "ideal"}, "training only"),
        ({"timing": "common"}, "solver='optimal'"),
        ({"sic_residual": 0.01}, "solver='optimal'"),
    ],
)
def test_what_a_solver_cannot_do_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        jdtfl.solve(Cell([1e-12], [900]), Settings(**values))


@pytest.mark.parametrize(
    ("values", "fields"),
    [
        *(({"solver": solver, "subchannels": 2}, {"subchannel": [1, 0]}) for solver in SOLVERS),
        ({"solver": "optimal", "latency_weight": 1}, {"coupling": np.eye(2), "model_bits": [9, 8]}),
        ({"scheme": "fdma"}, {}),
    ],
)
def test_float32_stays_float32_with_no_implicit_promotion(x64, values, fields):
    cell = Cell(np.float32([1e-12, 1e-11]), [900, 700], **fields)
    with jax.numpy_dtype_promotion("strict"):
        solved = jax.eval_shape(jdtfl.solve, cell, Settings(**values))
    assert {field.dtype.name for field in solved} == {"float32", "int32", "bool"}
