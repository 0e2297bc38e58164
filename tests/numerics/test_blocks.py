"""A CPU takes a large `vmap` in blocks."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jdtfl
from jdtfl import Settings
from jdtfl.numerics import blocks, fusion, platforms, single_cell
from jdtfl.numerics.batching import map_clients, sum_by_scan
from jdtfl.numerics.fusion import running_maximum
from jdtfl.numerics.single_cell import blocked_under_vmap

RANDOM = np.random.default_rng(0)


@blocked_under_vmap
def toy(values, scale, key=None):
    grown = map_clients(lambda value: jnp.expm1(jnp.minimum(value, scale)), values)
    whole = sum_by_scan(lambda value: value * scale, grown, scale)
    return jnp.log(grown / whole), whole > 1, key


def plain_toy(values, scale):
    grown = np.expm1(np.minimum(values, scale[..., None], dtype=float))
    whole = grown.sum(-1) * scale
    return np.log(grown / whole[..., None]), whole > 1


def uniform(*shape):
    return RANDOM.uniform(0.1, 1, shape).astype(np.float32)


def assert_like_numpy(found, values, scale):
    logs, large = plain_toy(values, scale)
    np.testing.assert_allclose(found[0], logs, atol=2e-6)
    assert (found[1] != large).mean() < 1e-4


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("size", [1, 300, 8192, 70_001])
def test_any_size_and_axis(monkeypatch, cores, size):
    monkeypatch.setattr(single_cell, "core_count", lambda: cores)
    values, scale, keys = uniform(3, size), uniform(size), jax.random.split(jax.random.key(0), size)
    found = jax.jit(jax.vmap(toy, (1, 0, 0)))(values, scale, keys)
    assert_like_numpy(found, values.T, scale)
    assert (found[2] == keys).all()


@pytest.mark.parametrize(("outer", "inner"), [(3, 20_000), (20_000, 3), (150, 150)])
def test_nested_batches(outer, inner):
    values, scale = uniform(inner, 3), uniform(outer)
    found = jax.jit(jax.vmap(jax.vmap(toy, (0, None)), (None, 0)))(values, scale)
    assert_like_numpy(found, values[None], scale[:, None])


@pytest.mark.parametrize("most", [1, 256, 1024, 4096])
def test_blocks_do_not_clash_in_the_cache_and_repeat_few_cells(most):
    for size in (2**15, 2**20, 3 * 2**16, 1_000_000):
        block = blocks._block_size(size, most)
        assert (block <= most, block % 256 > 0) == (True, True)
        assert -size % block < size / 20


def test_gradients_inside_and_outside_a_large_batch():
    values, scale = uniform(20_000, 3), np.float32(2)

    def first(own):
        return toy(own, scale)[0][0]

    inside = jax.jit(jax.vmap(jax.grad(first)))(values)
    outside = jax.jit(jax.grad(lambda values: jax.vmap(first)(values).sum()))(values)
    expected = -np.exp(values) / np.expm1(values).sum(1, keepdims=True)
    expected[:, 0] += np.exp(values[:, 0]) / np.expm1(values[:, 0])
    np.testing.assert_allclose([inside, outside], [expected] * 2, rtol=1e-4)


@pytest.mark.parametrize("compiled", [jax.jit, lambda function: function], ids=["jit", "bare"])
def test_derivatives_around_a_batch_keep_the_axes_of_every_result(compiled):
    """A loop puts the batch second, and the last result is alike for the whole batch."""
    looped = jax.jit(
        blocked_under_vmap(lambda own, x: (map_clients(lambda v: v * x**3, own), x**2))
    )
    values = uniform(3, 3, 3)
    batched = compiled(lambda x: jax.vmap(jax.vmap(looped, (0, None)), (1, None))(values, x))
    (cubes, squares), (slopes, _) = jax.jvp(batched, (2.0,), (1.0,))
    expected = values.swapaxes(0, 1)
    np.testing.assert_allclose([cubes, slopes], [8 * expected, 12 * expected], rtol=1e-6)
    assert squares.tolist() == [[4] * 3] * 3
    curvature = jax.grad(jax.grad(lambda x: batched(x)[0][0, 1, 2] ** 2))(2.0)
    assert curvature == pytest.approx(30 * 2**4 * expected[0, 1, 2] ** 2, rel=1e-5)


def test_a_captured_value_may_be_batched_or_differentiated():
    def first(scale, values):
        return jax.vmap(blocked_under_vmap(lambda own: (scale * own**2).sum()))(values)

    values = uniform(20_000, 3)
    slope = jax.jit(jax.grad(lambda scale: first(scale, values).mean()))(2.0)
    assert slope == pytest.approx((values**2).sum(1).mean(), rel=1e-4)
    found = jax.jit(jax.vmap(first, (0, None)))(np.float32([1, 3]), values)
    np.testing.assert_allclose(found, np.outer([1, 3], (values**2).sum(1)), rtol=1e-5)


def test_a_million_cells_over_settings_need_little_memory_beside_their_results():
    cells = jax.eval_shape(
        jax.vmap(jdtfl.draw, (0, None)), jax.random.split(jax.random.key(0), 2**20), Settings()
    )
    settings = jax.tree.map(lambda leaf: np.full(2, leaf), Settings(solver="closed_form"))

    def energy_j(cell, settings):
        return jdtfl.solve(cell, settings).energy_j

    program = jax.jit(jax.vmap(jax.vmap(energy_j, (0, None)), (None, 0))).lower(cells, settings)
    in_one_block = single_cell.block_for_all_cores(4096)
    assert program.compile().memory_analysis().temp_size_in_bytes < 2 * 400 * in_one_block


def test_a_running_maximum_keeps_nan_from_either_side():
    odd = np.float32([np.nan, np.inf, -np.inf, 0, 1, -2])
    one, other = np.repeat(odd, 6), np.tile(odd, 6)
    np.testing.assert_equal(
        np.asarray(jax.jit(running_maximum)(one, other)), np.maximum(one, other)
    )
    assert jax.grad(running_maximum, (0, 1))(1.0, 2.0) == (0, 1)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int32"])
def test_storing_a_value_changes_no_bit(dtype, x64):
    with np.errstate(invalid="ignore"):
        values = np.array([0, -0.0, 1, -1, -(2**31), 1e30, 1e-30, np.inf, -np.inf, np.nan], float)
        values = values.astype(dtype)
    assert np.asarray(jax.jit(fusion.materialise)(values)).tobytes() == values.tobytes()


def test_a_stored_chain_that_several_kernels_need_is_compiled_once():
    def chain(x):
        for _ in range(20):
            x = x * x + 0.25
        x = fusion.materialise(x)
        return x + 1, x * 3, x - 2

    assert jax.jit(chain).lower(uniform(1024)).compile().as_text().count("multiply(") == 21


def test_a_compiler_option_that_this_version_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(platforms._ONE_CORE, "xla_cpu_no_such_option", True)
    assert platforms.tuned_jit(jnp.negative, one_core=True)(1.0) == -1
    kept = platforms._supported_options(
        ("xla_cpu_no_such_option", True), *platforms._FULL_WIDTH.items()
    )
    assert kept == platforms._FULL_WIDTH
