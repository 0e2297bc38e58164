import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, Settings, Status
from jdtfl.game.optimal import interior
from tests import reference
from tests.game import ipopt
from tests.game.hard_cells import compare_with_ipopt, hard_cells, solve_all
from tests.helpers import draw_cells, solve_batch, sweep

pytestmark = pytest.mark.usefixtures("quick_compiles")

OPTIMAL = Settings(solver="optimal")


@pytest.mark.parametrize(
    ("clients", "count", "values"),
    [
        (1, 24, {}),
        (5, 96, {}),
        (32, 8, {}),
        (5, 32, {"scheme": "oma"}),
        (5, 40, {"timing": "common"}),
        (4, 40, {"scheme": "tdma"}),
        (4, 48, {"sic_residual": 1e-3}),
    ],
)
def test_against_ipopt_in_the_original_variables(clients, count, values):
    found = compare_with_ipopt(hard_cells(0, count, clients, OPTIMAL.replace(**values)))
    for precision, energy, constraint in (("float64", 1e-6, 1e-6), ("float32", 1e-3, 1e-4)):
        worst = found[precision]
        assert worst["feasible"] >= count / 4
        assert worst["error"] < energy
        assert worst["above_dinkelbach"] < energy
        assert worst["violation"] < constraint
        assert worst["beyond_certificate"] < 1e-8
        assert worst["disagreements"] == worst["nan"] == 0


def test_the_problem_is_convex_after_the_change_of_variables():
    """Midpoint convexity in (log p, computing time, cycles), which fails in the original p."""
    rng = np.random.default_rng(0)
    concave_in_power = False
    for cell, settings in hard_cells(0, 60, 4, OPTIMAL.replace(sic_residual=0.01)):
        m = reference.model(cell, settings)

        def functions(power_w, compute_s, cycles, m=m):
            upload_s = reference.upload_s(m, power_w)
            return np.r_[
                power_w @ upload_s + 1e-28 * np.sum(cycles**3 / compute_s**2), upload_s + compute_s
            ]

        (p, q), times, cycles = (
            np.exp(rng.uniform(-7, 0, (2, 4))),
            rng.uniform(0.1, 10, (2, 4)),
            rng.uniform(0, 1e10, (2, 4)),
        )
        chord = (functions(p, times[0], cycles[0]) + functions(q, times[1], cycles[1])) / 2
        assert (
            functions(np.sqrt(p * q), times.mean(0), cycles.mean(0)) <= chord * (1 + 1e-12)
        ).all()
        concave_in_power |= (functions((p + q) / 2, times.mean(0), cycles.mean(0)) > chord).any()
    assert concave_in_power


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
    "values",
    [{}, {"timing": "common"}, {"scheme": "tdma"}, {"sic_residual": 0.002}],
)
def test_gradients_match_finite_differences(x64, values):
    base = OPTIMAL.replace(bandwidth_hz=4e5, twin_size_error=5, **values)
    inputs = {
        "gain": jnp.array([4e-13, 3e-14, 2e-12, 9e-14]),
        "samples": jnp.array([1500.0, 600, 2400, 300]),
    }

    def energy(inputs, settings):
        return jdtfl.solve(Cell(**inputs), settings).energy_j

    value, gradient = jax.jit(jax.vmap(lambda x: energy(*x))), jax.jit(jax.grad(energy, (0, 1)))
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


def test_infeasible_cells_do_not_spoil_a_batchs_gradient_and_other_fields_have_none():
    cells = draw_cells(64, OPTIMAL)
    assert not solve_batch(cells, OPTIMAL).feasible.all()

    def slope(field, solver="optimal"):
        settings = Settings(solver=solver)
        return float(
            jax.grad(
                lambda b: getattr(solve_batch(cells, settings.replace(bandwidth_hz=b)), field).sum()
            )(1e6)
        )

    assert slope("energy_j") == pytest.approx(slope("energy_j", "closed_form"), rel=0.1)
    assert np.isnan(slope("latency_s"))
