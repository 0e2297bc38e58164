"""The kernels lower for accelerators. That shows that they would compile, not how fast they run."""

import functools
import re

import jax
import numpy as np
import pytest

import jdtfl
from jdtfl import Settings
from jdtfl.cost import kernel
from jdtfl.cost.sampling import sampler_of
from jdtfl.engine import devices
from jdtfl.learning.round import run_round
from jdtfl.learning.state import initial_state, make_scenario
from jdtfl.numerics.platforms import force_path
from jdtfl.numerics.streams import words_of
from tests.helpers import TOY, long, toy_data


def lowered(function, *arguments):
    """The program for each accelerator, once it is known to hold no float64 and no callback."""
    with force_path("gpu"), jax.enable_x64(True):
        # Here a stray float64 would spread. Only Python's literals may show, as scalars.
        wide = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"xf64|stablehlo\.(?!constant|convert).*f64", wide)
    with force_path("tpu"):
        program = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    assert not re.search(r"f64|callback|infeed|outfeed|stablehlo\.(send|recv)", program)
    return wide, program


@pytest.mark.parametrize(
    ("sampling", "values"),
    [
        long(
            "sobol",
            {"solver": "closed_form", "scheme": "random", "fading": "rician", "shadowing_db": 8},
        ),
        long("rare", {"solver": "dinkelbach", "scheme": "oma", "fading": "rician", "selected": 16}),
        (
            "random",
            {"solver": "optimal", "scheme": "tdma", "timing": "common", "sic_residual": 0.01},
        ),
    ],
)
def test_the_sweep_kernel_has_no_float64_callback_or_matmul(sampling, values):
    structure, quantities = kernel.structure_of(Settings(**values), None, None)
    sampler, table = sampler_of(sampling, Settings(**values))
    structure = structure._replace(sampler=sampler)
    arguments = kernel.Arguments(words_of(0), quantities, np.int32([5, 5]), table)
    sharded = devices.on_every_device(functools.partial(kernel.tally_block, structure, 1024))
    for program in lowered(sharded, arguments, words_of(0)[None], np.int32([5000])):
        assert "stablehlo.reduce" in program
        # Only these run in TF32 or bfloat16 by default, so without them the solvers cannot.
        assert not re.search(
            r"dot_general|stablehlo\.dot|convolution|cholesky|triangular_solve", program
        )


@pytest.mark.long
def test_the_training_round_has_no_float64_or_callback():
    values = {"model": "cnn", "solver": "optimal", "accounting": "actual", "battery_j": 9}
    values |= {"compressor": "top_k", "error_feedback": True, "server_optimiser": "fedadam"}
    settings, data = Settings(**TOY | values), jdtfl.load_data("custom", toy_data())
    scenario = jax.eval_shape(make_scenario, jax.random.key(0), settings, data)
    state = jax.eval_shape(initial_state, scenario, settings, data)
    single = jax.tree.map(np.float32, settings)
    for program in lowered(run_round, state, scenario, single, data):
        assert "dot_general" in program
