"""Every public batched function gives in one large batch what it gives in small ones.

jaxlib 0.10.2 miscompiles some sums on a CPU, at these sizes among others.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Multipliers, Settings, SinrBounds
from jdtfl.game.convergence import convergence
from tests.helpers import draw_cells, long, sweep

SIZES = (12_000, 20_000, 32_769)
SMALL = 993  # divides the largest
LATER = np.triu(np.ones((5, 5), np.float32), 1)
FAST = Settings(solver="closed_form")


def damped(x):
    return x / (1 + (LATER * (x * x)[None]).sum(1))


def own_scheme(key, cell, settings):
    share = damped(cell.samples / 1500)
    return cell.power_min_w + share * 0.09, None, cell.twin_max_ratio


def own_fading(key, links, settings):
    return damped(links.scatter_power)


def head(tree, size):
    return jax.tree.map(lambda array: array[:size], tree)


def assert_same_at_any_size(function, batch, sizes=SIZES, rtol=1e-3, compiled=jax.jit):
    batched = compiled(jax.vmap(function))
    parts = [
        batched(jax.tree.map(lambda array, at=at: array[at : at + SMALL], batch))
        for at in range(0, max(sizes), SMALL)
    ]
    expected = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    for size in sizes:
        found = batched(head(batch, size))
        for one, other in zip(*map(jax.tree.leaves, (found, head(expected, size))), strict=True):
            close = np.isclose(one, other, rtol=rtol, atol=0, equal_nan=True).reshape(size, -1)
            # Rounding may tip a cell that is on the border of feasibility.
            assert (~close.all(1)).sum() <= size // 2000, size


@pytest.fixture(scope="module")
def cells():
    return draw_cells(max(SIZES), Settings())


@pytest.fixture(scope="module")
def keys():
    return jax.random.split(jax.random.key(0), max(SIZES))


def test_a_users_own_formula_after_solve(default_flags, cells):
    def sinr(cell):
        received = jdtfl.solve(cell, FAST).power_w * cell.gain / 4e-15
        return received, received / (1 + (LATER * received[None]).sum(1))

    received, found = map(np.asarray, jax.jit(jax.vmap(sinr))(head(cells, 20_000)))
    np.testing.assert_allclose(found, received / (1 + received @ LATER.T), rtol=1e-5)


@pytest.mark.parametrize("fading", [long("rician"), own_fading])
def test_draw(keys, fading):
    settings = Settings(fading=fading, shadowing_db=8)
    assert_same_at_any_size(lambda key: jdtfl.draw(key, settings).replace(key=None), keys)


@pytest.mark.parametrize(
    "values",
    [long({"solver": "closed_form"}), long({"scheme": "oma"}), {"scheme": own_scheme}],
    ids=["closed_form", "dinkelbach", "own"],
)
def test_solve(cells, values):
    settings = Settings(**values)
    assert_same_at_any_size(lambda c: jdtfl.solve(c, settings)._replace(iterations=None), cells)


def test_a_users_scheme_under_a_bare_vmap_and_through_solve_many(cells):
    settings = Settings(scheme=own_scheme)
    assert_same_at_any_size(
        lambda c: jdtfl.solve(c, settings), cells, SIZES[1:2], compiled=lambda f: f
    )
    small = jax.vmap(jdtfl.solve, (0, None))(jax.tree.map(lambda a: a[-SMALL:], cells), settings)
    np.testing.assert_allclose(
        jdtfl.solve_many(cells, settings).power_w[-SMALL:], small.power_w, 1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "values", [{"sic_residual": 0.01, "subchannels": 2}, {"scheme": "tdma"}], ids=str
)
def test_the_optimum_and_its_gradient(cells, values):
    settings = Settings(solver="optimal", **values)

    def energy_j(gain, cell):
        return jdtfl.solve(cell.replace(gain=gain), settings).energy_j

    def outcome(cell):
        value, slopes = jax.value_and_grad(energy_j)(cell.gain, cell)
        return value, 1 + slopes * cell.gain  # slopes near zero are rounding

    assert_same_at_any_size(outcome, cells, SIZES[1:2], rtol=5e-3)


@pytest.mark.long
def test_the_gradient_of_evaluate_under_a_coupling(cells):
    def outcome(cell):
        coupled = cell.replace(coupling=0.1 * cell.gain[None] * (LATER + 0.1))

        def energy_j(power_w):
            return jdtfl.evaluate(coupled, FAST, power_w, 2e9, 0.3).energy_j

        value, slopes = jax.value_and_grad(energy_j)(cell.samples / 15_000)
        return value, 100 + slopes / value

    assert_same_at_any_size(outcome, cells, SIZES[1:2], rtol=1e-4)


@pytest.mark.long
def test_convergence(cells):
    assert_same_at_any_size(lambda cell: convergence(cell, Settings(), 6), cells, SIZES[1:2])


@pytest.mark.long
def test_algorithm_1_and_its_parts(cells):
    def outcome(cell):
        limits = {"power_min_w": 0.01, "power_max_w": 0.1}
        sinr_per_w = cell.gain[0] * 1e14
        result = jdtfl.dinkelbach_power(
            sinr_per_w, 2.0, bandwidth_hz=1e6, model_bits=1e6, trace=3, **limits
        )
        bounds = SinrBounds(0.02 * sinr_per_w, 0.01 * sinr_per_w, 0.1 * sinr_per_w)
        moved = jdtfl.subgradient_step(cell.samples[0] / 2000, Multipliers(0.0, 0.0, 0.1), bounds)
        return result.power_w, result.q_trace, jdtfl.kkt_sinr(cell.samples[0] / 2000, moved)

    assert_same_at_any_size(outcome, cells)


def own_selection(key, candidates, settings):
    return damped(candidates.samples / 6.0) + 1e-3 * jnp.arange(5)


class Linear(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, images):
        return nn.Dense(self.classes)(jax.vmap(damped)(images.reshape(len(images), -1)))


@pytest.mark.long
def test_simulate(keys):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(48, 5)), np.arange(48) % 2
    data = jdtfl.load_data("custom", (x[:40], y[:40], x[40:], y[40:]))
    settings = FAST.replace(
        clients=5,
        selected=3,
        samples_min=3,
        samples_max=6,
        validation_samples=4,
        rounds=1,
        local_epochs=1,
        batch_size=8,
        model=Linear,
        selection=own_selection,
        defence="fltrust",
    )

    def outcome(key):
        records = jdtfl.simulate(key, settings, data)[1]
        return records.selected, records.loss, records.energy_j

    assert_same_at_any_size(outcome, keys, SIZES[:1])


@pytest.mark.long
def test_a_sweep_with_a_users_parts_at_any_chunk():
    grid = {"trials": 20_000, "set": {"scheme": own_scheme, "fading": own_fading}}
    small, large = (sweep(f"{chunk}", chunk, **grid).rows[0] for chunk in (SMALL, 20_000))
    assert large["feasible"] == pytest.approx(small["feasible"], abs=2)
    assert large["cost_mean"] == pytest.approx(small["cost_mean"], rel=1e-4)
