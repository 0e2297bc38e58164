import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jdtfl
from jdtfl import Cell, Settings, Status
from jdtfl.game.optimal import interior, newton
from tests import reference
from tests.game import ipopt
from tests.game.hard_cells import compare_with_ipopt, hard_cells, solve_all
from tests.helpers import draw_cells, long, solve_batch, sweep

OPTIMAL = Settings(solver="optimal")


@pytest.mark.parametrize(
    ("clients", "count", "values", "options", "is_optimised"),
    [
        # One for each kind of Newton step takes the default flags, and half a minute to compile.
        (5, 96, {}, "", True),
        long(5, 40, {"scheme": "fdma"}, "weights model_bits coupling", True),
        long(3, 40, {"scheme": "tdma", "timing": "common"}, "weights", True),
        long(24, 8, {"subchannels": 3}, "weights model_bits subchannel", False),
        long(9, 24, {}, "coupling", False),
        long(3, 40, {"sic_residual": 1e-3, "timing": "common"}, "", False),
        long(1, 24, {}, "weights", False),
        long(4, 40, {"scheme": "oma"}, "model_bits coupling", False),
    ],
)
def test_against_ipopt_in_the_original_variables(
    request, clients, count, values, options, is_optimised
):
    """`python -m benchmarks.optimal accuracy` has more cells, and more combinations."""
    if is_optimised:
        request.getfixturevalue("default_flags")
    cases = hard_cells(0, count, clients, OPTIMAL.replace(**values), options.split())
    found = compare_with_ipopt(cases)
    for precision, energy, constraint in (("float64", 1e-6, 1e-6), ("float32", 1e-3, 1e-4)):
        worst = found[precision]
        assert worst["feasible"] >= count / 4
        assert worst["error"] < energy
        assert worst["above_dinkelbach"] < energy
        assert worst["violation"] < constraint
        assert worst["beyond_certificate"] < 1e-8
        assert worst["gap"] < energy
        assert worst["disagreements"] == worst["nan"] == 0


def test_the_problem_is_convex_after_the_change_of_variables():
    """Midpoint convexity in (log p, computing time, cycles, band share), which fails in p."""
    rng = np.random.default_rng(0)
    concave_in_power = False
    for cell, settings in hard_cells(0, 60, 4, OPTIMAL, ["coupling", "model_bits"]):
        m = reference.model(cell, settings)

        def functions(power_w, compute_s, cycles, share, m=m):
            upload_s = reference.upload_s(m, power_w, share)
            return np.r_[
                power_w @ upload_s + 1e-28 * np.sum(cycles**3 / compute_s**2), upload_s + compute_s
            ]

        (p, q), *rest = (
            np.exp(rng.uniform(-7, 0, (2, 4))),
            rng.uniform(0.1, 10, (2, 4)),
            rng.uniform(0, 1e10, (2, 4)),
            rng.uniform(0.2, 0.3, (2, 4)),
        )
        one, other = np.swapaxes(rest, 0, 1)
        chord, middle = (functions(p, *one) + functions(q, *other)) / 2, (one + other) / 2
        assert (functions(np.sqrt(p * q), *middle) <= chord * (1 + 1e-12)).all()
        concave_in_power |= (functions((p + q) / 2, *middle) > chord).any()
    assert concave_in_power


@pytest.mark.long
def test_in_the_original_variables_a_full_twin_can_be_a_false_local_optimum():
    cases = [
        case for case in hard_cells(0, 400, 5, OPTIMAL) if case[0]["twin_max_ratio"].min() == 1
    ]
    ratios = []
    for case in cases:
        solve, m = ipopt.prepare(*case)
        if first := ipopt.outcome_of(solve(), m):
            ratios.append(first.energy_j / ipopt.optimum(*case).energy_j)
    assert max(ratios) > 1.1


def test_default_cells_converge():
    solved = solve_batch(draw_cells(50_000, OPTIMAL), OPTIMAL)
    assert (solved.status == Status.NOT_CONVERGED).sum() <= 2
    assert (solved.gap_j <= 5e-4 * solved.energy_j)[solved.feasible].all()
    assert solved.iterations[solved.feasible].min() > 0


def test_the_step_in_the_servers_price_stays_exact_where_the_server_sets_the_end():
    """There the budget's excess is mostly rounding, and the end's step absorbs nearly all."""
    terms = np.float32([1e-6, 1e-5, 2e-7, 1e3, 2e3])
    excess, budget_yield, pressure, cross, stiffness = terms.astype(float)
    exact = np.linalg.solve([[budget_yield, cross], [cross, -stiffness]], [excess, pressure])
    np.testing.assert_allclose(newton._ScalarEquations(*terms).solve(), exact, rtol=1e-5)


@pytest.mark.long
def test_a_lone_client_with_a_weight_on_latency_converges(default_flags):
    cases = hard_cells(4, 1000, 1, OPTIMAL, ["weights"])
    solved = solve_all(cases, np.float32)
    assert solved.feasible.sum() > 500
    assert not (solved.status == Status.NOT_CONVERGED).any()


def test_an_fdma_cell_on_the_edge_is_served_with_the_gap_that_float32_leaves():
    """There, rounding the deadline alone moves the energy by more than the tolerance."""
    cell = {"gain": np.array([1.11074, 5.00735, 0.0758433, 0.909831]) * 4e-14, "samples": [800] * 4}
    fdma = Settings(scheme="fdma", solver="optimal")
    m, low, high = reference.model(cell, fdma), 5, 20
    edge_s = optimize.bisect(lambda s: reference.clients_can_finish(m, s) - 0.5, low, high)
    settings = fdma.replace(deadline_s=edge_s * (1 + 2e-5))
    found = jdtfl.solve(Cell(**cell), settings)
    assert 5e-4 < found.gap_j / found.energy_j < 0.02
    assert found.energy_j == pytest.approx(
        ipopt.optimum(cell, settings).energy_j, abs=float(found.gap_j)
    )


@pytest.mark.long
def test_a_cell_that_does_not_converge_is_counted_apart(monkeypatch):
    monkeypatch.setattr(interior, "MAX_ITERATIONS", 5)
    # A size that no other test compiles, so that the shortened loop reaches none of them.
    cases = hard_cells(0, 24, 13, OPTIMAL)
    solved = solve_all(cases, np.float64)
    served = np.array([ipopt.optimum(*case) is not None for case in cases])
    assert served.sum() > 10
    assert (solved.status[served] == Status.NOT_CONVERGED).all()
    assert not solved.feasible.any()
    assert (solved.gap_j > 0).all()

    (point,) = sweep(
        trials=300, set={"solver": "optimal", "selected": 13, "precision": "float64"}
    ).rows
    assert point["feasible"] == 0
    assert point["unsolved"] == 300 - point["failed_radio"] > 100
    assert point["outage"] == point["failed_radio"] / 300
    assert point["outage_high"] == 1


@pytest.mark.parametrize(
    ("values", "coupled"),
    [
        ({"sic_residual": 0.002, "subchannels": 2, "energy_weight": 3}, False),
        long({"scheme": "tdma", "timing": "common", "latency_weight": 0.7}, False),
        long({"scheme": "fdma", "energy_weight": 2, "latency_weight": 6}, True),
        long({"energy_weight": 0.01, "latency_weight": 1}, True),
    ],
)
def test_gradients_match_finite_differences(x64, values, coupled):
    base = OPTIMAL.replace(bandwidth_hz=4e5, twin_size_error=5, **values)
    inputs = {
        "gain": jnp.array([4e-13, 3e-14, 2e-12, 9e-14]),
        "samples": jnp.array([1500.0, 600, 2400, 300]),
        "model_bits": jnp.array([1e6, 5e5, 1.4e6, 8e5]),
    }
    if coupled:
        inputs["coupling"] = jnp.arange(1.0, 17).reshape(4, 4) * 1e-15

    def least(inputs, settings):
        return jdtfl.solve(Cell(**inputs), settings).objective

    value, gradient = jax.jit(jax.vmap(lambda x: least(*x))), jax.jit(jax.grad(least, (0, 1)))
    # A slack budget, a binding one, and boxes that bind at their other ends.
    for changes in (
        {},
        {"server_freq_hz": 6e8},
        {"power_min_w": 0.08, "freq_max_hz": 2.3e9, "freq_min_hz": 3e8},
    ):
        point = jax.tree.map(jnp.asarray, (inputs, base.replace(**changes)))
        flat, unravel = jax.flatten_util.ravel_pytree(point)
        up, down = (
            value(jax.vmap(unravel)(flat[None] + sign * 1e-4 * jnp.diag(flat))) for sign in (1, -1)
        )
        assert up.min() > 0
        elasticities = jax.flatten_util.ravel_pytree(gradient(*point))[0] * flat
        assert (np.abs(elasticities) > 1e-3).sum() >= 12
        np.testing.assert_allclose(
            elasticities, (up - down) / 2e-4, rtol=2e-3, atol=1e-4 * up.mean()
        )


def test_infeasible_cells_do_not_spoil_a_batchs_gradient():
    cells = draw_cells(64, OPTIMAL)
    assert not solve_batch(cells, OPTIMAL).feasible.all()

    def slope(solver):
        def energy_j(bandwidth_hz):
            settings = Settings(solver=solver, bandwidth_hz=bandwidth_hz)
            return jax.vmap(jdtfl.solve, (0, None))(cells, settings).energy_j.sum()

        return float(jax.jit(jax.grad(energy_j))(1e6))

    assert slope("optimal") == pytest.approx(slope("closed_form"), rel=0.1)


def test_without_a_weight_on_energy_the_cheapest_of_the_fastest_is_taken():
    """Another allocation that is as fast takes 277 J."""
    drawn = jdtfl.draw(jax.random.key(2), OPTIMAL)
    cell = {"gain": drawn.gain.tolist(), "samples": drawn.samples.tolist()}
    settings = OPTIMAL.replace(energy_weight=0, latency_weight=1)
    found = jdtfl.solve(Cell(**cell), settings)
    fastest_s = ipopt.optimum(cell, settings).latency_s
    assert 0 <= found.latency_s - fastest_s * (1 - 1e-6) <= found.gap_j + 2e-6 < 3e-4 * fastest_s
    as_fast = ipopt.optimum(cell, OPTIMAL.replace(deadline_s=float(found.latency_s)))
    assert float(found.energy_j) == pytest.approx(as_fast.energy_j, rel=1e-3)
    assert float(found.energy_j) == pytest.approx(237.4, rel=2e-3)
