"""The id of work with a user's part follows what the part computes, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn

import jdtfl
from jdtfl import Settings
from jdtfl.game import costs
from jdtfl.grids.jobs import prepare_job
from jdtfl.learning import local_training
from jdtfl.numerics import loops
from jdtfl.training.experiment import Experiment
from tests.helpers import TOY, grid_of, long, toy_data


def cost_id(**values):
    return prepare_job(
        grid_of({"set": {"solver": "closed_form", "selected": 2} | values})
    ).task.ids[0]


def training_id(**values):
    data = jax.device_put(jdtfl.load_data("custom", toy_data()))
    return Experiment(
        Settings(**TOY | {"scheme": "ideal", "defence": "none"} | values), 0, data, ""
    ).id


@pytest.mark.parametrize(("kind", "inside"), [(np.asarray, jax.jit), (jnp.asarray, lambda f: f)])
def test_one_entry_of_a_large_captured_array_changes_the_id(kind, inside):
    def id_with(entry):
        table = kind(np.float32(np.arange(100_000) == entry))

        @inside
        def looked_up(x):
            return jax.lax.fori_loop(0, 2, lambda _, total: total + (x[0] * table).max(), x)

        return cost_id(path_loss=lambda distance_m, settings: looked_up(distance_m))

    assert id_with(50_000) == id_with(50_000) != id_with(50_001)


def solving(factor=1.0, reads="deadline_s", access="noma", **changes):
    def scheme(key, cell, settings):
        inner = settings.replace(**{"scheme": "proposed"} | changes)
        power_w = jdtfl.solve(cell.replace(gain=factor * cell.gain), inner).power_w
        return power_w + 0 * getattr(settings, reads), None, cell.twin_max_ratio

    return jdtfl.Scheme(scheme, access)


def test_all_that_a_scheme_reads_calls_and_declares_counts():
    def inner(power_w):
        return lambda key, cell, settings: (0 * cell.gain + power_w, None, cell.twin_max_ratio)

    edits = [{}, {"factor": 2.0}, {"reads": "bandwidth_hz"}, {"access": "oma"}]
    edits += [{"start": "full_speed"}, {"scheme": inner(0.1)}, {"scheme": inner(0.05)}]
    assert len({cost_id(scheme=solving(**edit)) for edit in edits}) == len(edits)


def test_how_the_simulator_computes_does_not_count(monkeypatch, tune_for):
    def judge(key, uploads, server, settings):
        return jnp.full(4, server.loss(server.own_update()) < 9)

    before = cost_id(scheme=solving()), training_id(defence=judge)
    tune_for("tpu")
    monkeypatch.setattr(costs, "running_maximum", jnp.maximum)
    monkeypatch.setattr(loops, "_STEPS_PER_WAIT", 3)
    monkeypatch.setattr(local_training, "_STRIDE_CANDIDATES", 8)
    assert (cost_id(scheme=solving()), training_id(defence=judge)) == before


def model_with_slope(slope):
    """Its value is the same for any `slope`."""
    passing = jax.custom_jvp(lambda x: x)
    passing.defjvps(lambda step, *_: slope * step)
    return nn.Sequential([lambda x: x.reshape(len(x), -1), nn.Dense(10), passing])


@pytest.mark.parametrize(
    ("name", "made_with"),
    [
        ("model", model_with_slope),
        long("optimiser", lambda factor: lambda rate: optax.sgd(factor * rate)),
        long("server_optimiser", optax.sgd),
        long("attack", lambda n: jdtfl.Attack(relabel=lambda labels, classes: labels + int(n))),
    ],
)
def test_an_edit_to_a_part_of_training_changes_the_id(name, made_with):
    first, same, edited = (training_id(**{name: made_with(value)}) for value in (2.0, 2.0, 3.0))
    assert first == same != edited
