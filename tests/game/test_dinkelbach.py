import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import jdtfl
from jdtfl import Multipliers, Settings, SinrBounds
from jdtfl.game.convergence import convergence
from tests.helpers import draw_cells, solve_batch

BANDS_HZ = [1e5, 1e6, 1e7, 1e8]


def subproblems(bandwidth_hz, power_min_w, trace=0):
    """Algorithm 1 on drawn channels and windows, beside the closed form, where that is feasible."""
    gain = np.asarray(draw_cells(4000, Settings()).gain, float).ravel()
    sinr_per_w = gain / (10**-20.4 * bandwidth_hz)
    window_s = np.random.default_rng(0).uniform(0.05, 9.5, len(gain))
    limits = {
        "bandwidth_hz": bandwidth_hz,
        "model_bits": 1e6,
        "power_min_w": power_min_w,
        "power_max_w": 0.1,
    }
    result = jax.device_get(
        jax.vmap(functools.partial(jdtfl.dinkelbach_power, **limits, trace=trace))(
            sinr_per_w, window_s
        )
    )
    exact_w = np.maximum(
        power_min_w, np.expm1(1e6 * np.log(2) / (bandwidth_hz * window_s)) / sinr_per_w
    )
    np.testing.assert_array_equal(result.feasible, exact_w <= 0.1)
    keep = result.feasible
    return jax.tree.map(lambda a: a[keep], result), exact_w[keep], sinr_per_w[keep]


@pytest.mark.parametrize("power_min_w", [0.01, 0.0])
@pytest.mark.parametrize("bandwidth_hz", BANDS_HZ)
def test_the_multipliers_alone_reach_the_closed_form(x64, bandwidth_hz, power_min_w):
    result, exact_w, _ = subproblems(bandwidth_hz, power_min_w)
    np.testing.assert_allclose(result.unprojected_w, exact_w, rtol=1e-6)
    by_deadline = exact_w > power_min_w * (1 + 1e-9)
    assert (result.multipliers.deadline[by_deadline] > 0).all()
    assert (result.multipliers.power_min[~by_deadline] > 0).all()


def test_q_starts_at_zero_and_rises_to_the_best_rate_for_its_energy(x64):
    result, exact_w, sinr_per_w = subproblems(1e6, 0.01, trace=10)
    best = 1e6 * np.log2(1 + exact_w * sinr_per_w) / (exact_w * 1e6)
    assert (result.q_trace[:, 0] == 0).all()
    assert (np.diff(result.q_trace) >= -1e-9 * best[:, None]).all()
    np.testing.assert_allclose(result.q_trace[:, -1], best, rtol=1e-8)
    np.testing.assert_allclose(result.q, best, rtol=1e-8)


@pytest.mark.parametrize(
    ("bounds", "active", "sinr"),
    [
        ((6.0, 1.0, 9.0), "deadline", 6),
        ((1.0, 5.0, 9.0), "power_min", 5),
        ((0.5, 1.0, 2.0), "power_max", 2),
    ],
)
def test_a_multiplier_grows_while_its_constraint_is_broken(bounds, active, sinr):
    # At this price the unconstrained optimum is an SINR of 3.
    multipliers = Multipliers(0.0, 0.0, 0.0)
    for _ in range(4):
        multipliers = jdtfl.subgradient_step(0.25, multipliers, SinrBounds(*bounds))
    assert {name for name, value in multipliers._asdict().items() if value > 0} == {active}
    assert jdtfl.kkt_sinr(0.25, multipliers) == pytest.approx(sinr, rel=1e-5)


def test_every_cells_energy_matches_the_closed_form():
    cells = draw_cells(20_000, Settings())
    for bandwidth_hz in BANDS_HZ:
        iterated, exact = (
            solve_batch(cells, Settings(bandwidth_hz=bandwidth_hz, solver=s))
            for s in ("dinkelbach", "closed_form")
        )
        both = iterated.feasible & exact.feasible
        assert (iterated.feasible != exact.feasible).sum() <= 1  # a cell on the border
        assert iterated.iterations[both].min() >= 2
        np.testing.assert_allclose(iterated.energy_j[both], exact.energy_j[both], rtol=1e-4)


@pytest.mark.parametrize("megabits", [None, np.array([2, 0.5, 1.5])], ids=["shared", "own"])
def test_fig4_converges_to_what_scipy_finds(x64, megabits):
    settings = jdtfl.Settings()
    cell = jdtfl.Cell(gain=[1e-13, 6e-12, 2e-14], samples=[1500, 700, 1300])
    if megabits is not None:
        cell = cell.replace(model_bits=1e6 * megabits)
    traced = jax.jit(convergence, static_argnums=2)(cell, settings, 20)
    allocation, heard_w = jdtfl.solve(cell, settings), 10**-20.4 * 1e6
    for place, n in reversed(list(enumerate([1, 0, 2]))):
        size = 1 if megabits is None else megabits[n]

        def upload_s(power_w, sinr_per_w=cell.gain[n] / heard_w, size=size):
            return size / np.log2(1 + power_w * sinr_per_w)

        window_s = 10 - float(allocation.compute_s[n])
        best = optimize.minimize(
            lambda p: p[0] * upload_s(p[0]),
            [0.1],
            bounds=[(0.01, 0.1)],
            constraints={"type": "ineq", "fun": lambda p, g=window_s: g - upload_s(p[0])},
            tol=1e-12,
        )
        found = [float(traced.q_per_j[place, -1]), float(traced.best_q_per_j[place])]
        assert found == pytest.approx([1 / best.fun] * 2, rel=1e-5)
        heard_w += float(allocation.power_w[n]) * cell.gain[n]


def test_gradients_through_the_iteration_match_finite_differences(x64):
    def energy_j(factors):
        cell = jdtfl.Cell(factors[:3] * np.array([4e-14, 3e-12, 2e-13]), [1500.0, 1800, 1450])
        settings = Settings(bandwidth_hz=5e5 * factors[3], deadline_s=10 * factors[4])
        return jdtfl.solve(cell, settings).energy_j

    def algorithm_1(factors):
        """A row for the deadline as the bound, and one for p_min."""
        limits = {"bandwidth_hz": 1e6, "model_bits": 1e6 * factors[0], "power_max_w": 0.1}
        least_w = np.array([0.01, 0.07]) * factors[1]
        found = jax.vmap(
            lambda low: jdtfl.dinkelbach_power(
                20 * factors[2], factors[3], power_min_w=low, **limits
            )
        )(least_w)
        return jax.numpy.stack([found.power_w, found.unprojected_w, found.q, *found.multipliers])

    for function in (energy_j, algorithm_1):
        steps = 1e-4 * np.eye(5)
        up, down = np.split(jax.jit(jax.vmap(function))(1 + np.r_[steps, -steps]), 2)
        found = np.moveaxis(jax.jit(jax.jacrev(function))(np.ones(5)), -1, 0)
        np.testing.assert_allclose(found, (up - down) / 2e-4, rtol=1e-3, atol=1e-4)
        assert np.abs(found).max() > 1
