"""JAX's transformations work on `draw`, `solve` and `evaluate`, and leave their results alone."""

import functools

import jax
import jax.export
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import Mesh, PartitionSpec

import jdtfl
from jdtfl import Settings
from tests.helpers import draw_cells, long, solve_batch

pytestmark = pytest.mark.usefixtures("every_path")
KEYS = jax.random.split(jax.random.key(0), 8)
SOLVERS = ["dinkelbach", long("optimal")]


def cost(solver, key, bandwidth_hz=1e6):
    settings = Settings(solver=solver, selected=2).replace(bandwidth_hz=bandwidth_hz)
    cell = jdtfl.draw(key, settings)
    return (
        jdtfl.solve(cell, settings).cost + jdtfl.evaluate(cell, settings, 0.1, None, 0.3).energy_j
    )


@functools.cache
def costs_of(solver):
    return jax.jit(jax.vmap(functools.partial(cost, solver), (0, None)))


def checked(function):
    def with_a_check(keys):
        checkify.check((found := function(keys)).min() > 99, "a user's own check")
        return found

    error, found = jax.jit(
        checkify.checkify(with_a_check, checkify.user_checks | checkify.index_checks)
    )(KEYS)
    assert "a user's own check" in error.get()
    return found


def sharded(function):
    mesh, rows = Mesh(np.array(jax.devices()[:1]), ("cells",)), PartitionSpec("cells")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows))(KEYS)


def exported(function):
    keys = jax.ShapeDtypeStruct(jax.export.symbolic_shape("cells"), KEYS.dtype)
    program = jax.export.export(jax.jit(function), platforms=("cpu", "cuda", "tpu"))(keys)
    return jax.export.deserialize(program.serialize()).call(KEYS)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("transformed", [checked, long(sharded), long(exported)])
def test_a_transformation_gives_the_same_costs(transformed, solver):
    found = transformed(lambda keys: costs_of(solver)(keys, 1e6))
    np.testing.assert_allclose(found, costs_of(solver)(KEYS, 1e6), rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("slope_of", [jax.jacfwd, long(lambda f: jax.grad(jax.checkpoint(f)))])
def test_forward_and_rematerialised_slopes_are_the_finite_differences(slope_of, solver):
    low, high = (costs_of(solver)(KEYS, hz)[0] for hz in (0.98e6, 1.02e6))
    slope = jax.jit(slope_of(functools.partial(cost, solver, KEYS[0])))(1e6)
    np.testing.assert_allclose(slope, (high - low) / 0.04e6, rtol=0.05)


@pytest.mark.parametrize("solver", ["closed_form", long("dinkelbach"), long("optimal")])
def test_a_gradient_around_a_bare_vmap_leaves_the_allocations_as_they_are(solver):
    settings = Settings(solver=solver)
    cells = draw_cells(settings.selected, settings)  # so that swapped axes would fit

    def mean_j(bandwidth_hz):
        found = jax.vmap(jdtfl.solve, (0, None))(cells, settings.replace(bandwidth_hz=bandwidth_hz))
        return found.energy_j.mean(), found

    slope, found = jax.jit(jax.grad(mean_j, has_aux=True))(1e6)
    low, expected, high = (
        solve_batch(cells, settings.replace(bandwidth_hz=hz)) for hz in (0.98e6, 1e6, 1.02e6)
    )
    assert slope == pytest.approx((high.energy_j - low.energy_j).mean() / 0.04e6, rel=0.05)
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, expected)
    np.testing.assert_allclose(found[:3], expected[:3], rtol=1e-3)


@pytest.mark.parametrize(
    "values",
    [
        {"scheme": "random", "fading": "nakagami", "shadowing_db": 3},
        long({"solver": "optimal", "scheme": "fdma", "latency_weight": 1}),
        long({"solver": "optimal", "sic_residual": 0.1}),
        long({"scheme": "tdma", "selected": 13}),
        long({"solver": "optimal", "decoding_order": "best"}),
        long({"solver": "optimal", "pairing": "best", "subchannels": 2, "selected": 7}),
    ],
    ids=str,
)
def test_every_loop_passes_the_checks_of_shard_map(values):
    def energy_j(key):
        return jdtfl.solve(jdtfl.draw(key, Settings(**values)), Settings(**values)).energy_j

    assert jax.eval_shape(lambda: sharded(jax.vmap(energy_j))).shape == KEYS.shape


def test_a_jitted_vmap_is_lowered_for_its_batch():
    cells = jax.jit(jax.vmap(jdtfl.draw, (0, None))).eval_shape(KEYS, Settings())
    lowered = jax.jit(jax.vmap(jdtfl.solve, (0, None))).lower(cells, Settings(solver="closed_form"))
    assert lowered.out_info.power_w.shape == (len(KEYS), 5)
