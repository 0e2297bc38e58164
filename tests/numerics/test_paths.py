"""The GPU's and the TPU's arithmetic, run on this CPU."""

import contextlib
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jdtfl
from jdtfl import Settings
from jdtfl.numerics import elementary, gamma, loops, polynomials
from jdtfl.numerics.platforms import force_path
from tests import reference
from tests.helpers import long
from tests.numerics.rough_maths import rough_maths

KEYS = jax.random.split(jax.random.key(0), 4096)
CASES = [
    *({"bandwidth_hz": band_hz} for band_hz in (1e5, 1e6, 1e7, 1e8)),
    {"freq_max_hz": 1e9},
    {"server_freq_hz": 3e8, "freq_max_hz": 1.2e9},
    {"power_min_w": 0, "bandwidth_hz": 1e7},  # Algorithm 1 takes several passes
]
SOLVERS = {
    "closed_form": Settings(solver="closed_form", start="full_speed"),
    "dinkelbach": Settings(),
    "optimal": Settings(solver="optimal"),
}


def compiled(path, function, *arguments, rough=False):
    with force_path(path), rough_maths() if rough else contextlib.nullcontext():
        return jax.jit(functools.partial(function)).lower(*arguments).compile()


def run(path, function, *arguments):
    return jax.device_get(compiled(path, function, *arguments)(*arguments))


def drawn_and_solved(keys, settings):
    cells = jax.vmap(jdtfl.draw, (0, None))(keys, settings)
    return cells.gain, cells.samples, jax.vmap(jdtfl.solve, (0, None))(cells, settings)


@functools.cache
def program(path, solver, rough=False):
    return compiled(path, drawn_and_solved, KEYS, SOLVERS[solver], rough=rough)


def is_served(cell, settings, stretch):
    return reference.clients_can_finish(
        reference.model(cell, settings), settings.deadline_s * stretch
    )


@pytest.mark.parametrize("solver", ["closed_form", "dinkelbach", long("optimal")])
@pytest.mark.parametrize("path", ["gpu", long("tpu")])
def test_a_path_gives_the_cpus_and_numpys_answers(path, solver):
    """The TPU's does so although its own logarithms and exponentials are rough."""
    for changes in CASES:
        settings = SOLVERS[solver].replace(**changes)
        gain, samples, expected = jax.device_get(program("cpu", solver)(KEYS, settings))
        drawn, _, found = jax.device_get(program(path, solver, path == "tpu")(KEYS, settings))
        np.testing.assert_allclose(drawn, gain, rtol=1e-5)
        cells = [{"gain": g, "samples": s} for g, s in zip(gain, samples, strict=True)]
        for n in np.flatnonzero(found.status != expected.status):
            assert is_served(cells[n], settings, 1.01) != is_served(cells[n], settings, 0.99)
        both = found.feasible & expected.feasible
        assert found.iterations[both].mean() <= 1.01 * expected.iterations[both].mean()
        np.testing.assert_allclose(found.energy_j[both], expected.energy_j[both], rtol=2e-4)
        # Where the least energy is flat, stopping one step later gives another latency.
        apart = ~np.isclose(found.cost[both], expected.cost[both], rtol=1e-3)
        assert apart.sum() <= (solver == "optimal")
        for n in np.flatnonzero(both)[:20]:
            decision = (found.power_w[n], found.freq_hz[n], found.twin_ratio[n])
            judged = reference.outcome(reference.model(cells[n], settings), *decision)
            assert judged.violation < 3e-5
            if solver != "optimal":
                judged = reference.algorithm_2(cells[n], settings)
            assert found.energy_j[n] == pytest.approx(judged.energy_j, rel=2e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "values", [{"scheme": "fdma", "timing": "common"}, {"subchannels": 2}], ids=str
)
def test_a_gpus_path_gives_the_cpus_weighted_optimum(values):
    settings = Settings(solver="optimal", selected=3, latency_weight=3, **values)
    expected, found = (run(path, drawn_and_solved, KEYS, settings)[2] for path in ("cpu", "gpu"))
    assert (found.status != expected.status).sum() <= 1
    apart = np.abs(found.objective - expected.objective) - found.gap_j - expected.gap_j
    assert (apart < 1e-5 * expected.objective)[found.feasible & expected.feasible].all()


def test_without_polynomials_rough_maths_gives_false_outages():
    exact, rough = (
        program("gpu", "closed_form", *rough)(KEYS, SOLVERS["closed_form"])[2].feasible.mean()
        for rough in ([], [True])
    )
    assert exact - rough > 0.2


def test_a_users_own_jit_gets_the_path_of_the_platform_that_it_is_lowered_for(every_path):
    traced = jax.jit(drawn_and_solved).trace(KEYS, SOLVERS["closed_form"])
    cpu, gpu, tpu = (
        traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda", "tpu")
    )
    assert ["stablehlo.while" in text for text in (cpu, gpu, tpu)] == [True, False, False]
    assert ["stablehlo.log" in text for text in (cpu, gpu, tpu)] == [False, True, False]


def test_gradients_are_the_same_on_every_path():
    cell = jdtfl.Cell(gain=[1e-13, 6e-12, 2e-14], samples=[1500, 700, 1300])

    def slopes(settings):
        found = jax.grad(lambda s: jdtfl.solve(cell, s).cost)(settings)
        return found.bandwidth_hz, found.deadline_s, found.model_bits

    on_cpu, on_tpu = (run(path, slopes, Settings(solver="closed_form")) for path in ("cpu", "tpu"))
    assert all(on_cpu)
    np.testing.assert_allclose(on_tpu, on_cpu, rtol=1e-3)


@pytest.mark.parametrize("name", ["log", "log1p", "exp", "expm1"])
def test_a_polynomial_is_good_to_a_few_ulp(default_flags, name):
    sizes = np.concatenate([np.geomspace(1e-30, 3e38, 20_000), np.linspace(0.01, 90, 20_000)])
    x = np.concatenate([sizes, -sizes, [0, 1, -1, np.inf, -np.inf, np.nan]]).astype(np.float32)
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x.astype(float))
        expected = np.where(np.isinf(exact.astype(np.float32)), np.sign(exact) * np.inf, exact)
    found = getattr(polynomials, name)(x)
    np.testing.assert_allclose(found, expected, rtol=4 * 2**-23, atol=2**-126)
    slope = float(jax.grad(getattr(jnp, name))(0.3))
    assert jax.grad(getattr(elementary, name))(0.3) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 2e-4), ("float64", 1e-10)])
def test_the_gamma_tails_in_fixed_terms_are_scipys(default_flags, precision, tolerance):
    shape, tail = np.meshgrid(np.geomspace(0.5, 100, 30), np.geomspace(1e-10, 0.9, 40))
    x = np.stack([special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)])
    shape, lower = np.stack([shape] * 2), np.broadcast_to([[[True]], [[False]]], x.shape)
    with jax.enable_x64(precision == "float64"):
        found = run("gpu", gamma.gamma_tail, shape.astype(precision), x.astype(precision), lower)
    np.testing.assert_allclose(found, [tail] * 2, rtol=tolerance)


def test_a_tpu_draws_the_same_nakagami_gains():
    def gains(settings):
        return jax.vmap(lambda key: jdtfl.draw(key, settings).gain)(KEYS)

    settings = Settings(fading="nakagami", nakagami_m=20, shadowing_db=8, selected=1)
    found = compiled("tpu", gains, settings, rough=True)(settings)
    np.testing.assert_allclose(found, run("cpu", gains, settings), rtol=3e-5)


@pytest.mark.parametrize("path", ["cpu", "gpu"])
def test_loops_do_what_python_does_whatever_was_expected(path):
    def mixed(state, *numbers):
        return (state * 31 + sum(numbers)) % 1009

    def looped(count):
        return (
            loops.loop_over_epochs(
                3,
                lambda e: 7 * e,
                lambda e, n, s: mixed(s, e, n),
                count,
                count,
            ),
            loops.bounded_while(5, lambda s: s < 40, lambda s: 2 * s + 1, count),
            loops.try_with_fallback(
                lambda n: n * count, lambda r: r > 8, jnp.int32(2), jnp.int32(-1)
            ),
            loops.gcd(count.astype(jnp.uint32) * 1134903, jnp.uint32(1836312)),
        )

    found = run(path, jax.vmap(looped), np.arange(14, dtype=np.int32))
    for count, row in enumerate(zip(*found, strict=True)):
        steps = [(7 * epoch, n) for epoch in range(3) for n in range(count)]
        doubled = [(count + 1) * 2**n - 1 for n in range(6)]
        assert row == (
            functools.reduce(lambda state, step: mixed(state, *step), steps, count),
            next((value for value in doubled if value >= 40), doubled[-1]),
            2 * count if count <= 4 else -count,
            math.gcd(count * 1134903, 1836312),
        )


@pytest.mark.parametrize("command", [["sweep"], ["train"], ["solve", "clients.csv"]], ids=str)
@pytest.mark.parametrize(
    ("path", "message"), [("TPU", "a TPU has no float64"), ("cuda", "Choose from: cpu, gpu, tpu")]
)
def test_what_a_path_cannot_do_is_refused_up_front(cli, tune_for, tmp_path, command, path, message):
    (tmp_path / "clients.csv").write_text("gain,samples\n1e-12,900")
    tune_for(path)
    code, _, errors = cli(*command, "--set", "precision=float64")
    assert (code, message in errors, (tmp_path / "results").exists()) == (2, True, False)


def test_the_variable_forces_a_path_also_after_a_first_call(tune_for):
    def has_own_logarithm():
        draw = functools.partial(jdtfl.draw, settings=Settings(selected=1))
        return "stablehlo.log" in jax.jit(draw).lower(KEYS[0]).as_text()

    found = [has_own_logarithm()]
    for path in ("gpu", "tpu"):
        tune_for(path)
        found.append(has_own_logarithm())
    assert found == [False, True, False]
