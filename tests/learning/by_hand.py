"""The built-in MLP on the toy data in plain NumPy, and rounds that it can follow."""

import jax
import numpy as np
from scipy import special

import jdtfl
from jdtfl import Settings
from jdtfl.learning.round import run_round
from jdtfl.learning.state import initial_state, make_scenario
from jdtfl.settings.tracked_settings import has_plugins
from tests.helpers import TOY, toy_data

DATA = jdtfl.load_data("custom", toy_data())
# One full-batch step, so that NumPy can follow without knowing the order of the batches.
ONE_STEP = Settings(**TOY).replace(
    local_epochs=1,
    batch_size=512,
    twin_noise=0,
    fading="none",
    learning_rate=0.5,
    precision="float64",
)
_OF_ROUNDS_ALONE = ("scheme", "solver", "selection", "defence", "selected", "twin_noise_draw")
_make_scenario, _first_state, one_round = (
    jax.jit(make_scenario),
    jax.jit(initial_state),
    jax.jit(run_round),
)


def start(settings, seed=0):
    """The choices that a world or a first state does not read would compile it anew."""
    plain = settings.replace(**{name: getattr(ONE_STEP, name) for name in _OF_ROUNDS_ALONE})
    scenario = _make_scenario(jax.random.key(seed), plain, DATA)
    return scenario, _first_state(scenario, plain if not has_plugins(settings) else settings, DATA)


def flat(parameters):
    return np.concatenate(
        [np.ravel(parameters[f"Dense_{n}"][part]) for n in (0, 1) for part in ("kernel", "bias")]
    )


def loss_and_gradient(weights, images, labels):
    w1, b1, w2, b2 = np.split(weights, np.cumsum([36 * 128, 128, 1280]))
    x = (images.reshape(-1, 36) / 255 - float(DATA.pixel_mean[0])) / float(DATA.pixel_std[0])
    hidden = np.maximum(x @ w1.reshape(36, 128) + b1, 0)
    log_p = special.log_softmax(hidden @ w2.reshape(128, 10) + b2, axis=1)
    error = (np.exp(log_p) - np.eye(10)[labels]) / len(x)
    back = error @ w2.reshape(128, 10).T * (hidden > 0)
    gradient = np.concatenate(
        [(x.T @ back).ravel(), back.sum(0), (hidden.T @ error).ravel(), error.sum(0)]
    )
    return -log_p[np.arange(len(x)), labels].mean(), gradient


def samples_of(scenario, client):
    first = int(scenario.partition.first[client])
    index = np.asarray(scenario.partition.order)[
        first : first + int(scenario.partition.sizes[client])
    ]
    labels = DATA.train_labels[index]
    return DATA.train_images[index], 9 - labels if scenario.poisoner[client] else labels


def descended(weights, parts):
    return (
        weights
        - 0.5 * loss_and_gradient(weights, *map(np.concatenate, zip(*parts, strict=True)))[1]
    )
