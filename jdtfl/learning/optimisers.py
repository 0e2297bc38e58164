"""The trainers' optimiser, which starts afresh each round but for its clocks, and the server's."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, Scalar

from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import Plugin, call, chosen, explained, observe

OPTIMISERS = {
    "sgd": optax.sgd,
    "momentum": lambda learning_rate: optax.sgd(learning_rate, momentum=0.9),
    "adam": optax.adam,
}

# Optax's schedules keep a state of one counter. These states have such a counter among others.
_CLOCKS = {
    "InjectHyperparamsState": "count",
    "InjectStatefulHyperparamsState": "count",
    "AddNoiseState": "count",
    "MultiStepsState": "gradient_step",
    "ConditionallyTransformState": "step",
    "ConditionallyMaskState": "step",
}
# β2 and τ as in Reddi et al., "Adaptive Federated Optimization", 2021.
_FEDADAM_DECAY, _FEDADAM_FLOOR = 0.99, 1e-3
_SERVER_RATES = {"fedavg": 1.0, "fedavgm": 1.0, "fedadam": 0.01}


def _checked(
    setting: str, value: Any, built_in: Mapping[str, Any], rate: Any
) -> optax.GradientTransformation:
    what, optimiser = f"{setting} {value}", chosen(value, built_in)
    if callable(optimiser):
        optimiser = call(what, optimiser, learning_rate=rate)
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise InputError(
            f"{what} must be an Optax optimiser, or make one from the learning rate. A schedule "
            "goes inside one, as in optax.sgd(schedule)"
        )

    def init(parameters: Any) -> Any:
        with explained(what):
            return optimiser.init(parameters)

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Any, Any]:
        with explained(f"{what}, which gets plain parameters and one mean gradient,"):
            try:
                return optimiser.update(gradient, state, parameters)
            except TypeError as error:
                _, is_lacking, names = str(error).partition("required keyword-only argument")
                if not is_lacking:
                    raise
                raise InputError(
                    f"{what} cannot work here: it needs {names.partition(': ')[2]} beside the "
                    "gradient. Line searches and rules on the loss compare values of one fixed "
                    "function, and here each step has another batch or other clients"
                ) from None

    return optax.GradientTransformation(init, update)


def optimiser_of(settings: Settings) -> optax.GradientTransformation:
    return _checked("optimiser", settings.optimiser, OPTIMISERS, settings.learning_rate)


def _roles(state: Any) -> Any:
    """`state` with "clock", "key" or "" for each leaf."""

    def is_record(node: Any) -> bool:
        return isinstance(node, tuple) and hasattr(node, "_fields")

    def of_node(node: Any) -> Any:
        if not is_record(node):
            return ""
        alone = node._fields == ("count",)
        clock = "count" if alone else _CLOCKS.get(type(node).__name__)
        named = {clock: "clock", "rng_key": "key"}
        return node._make(named.get(name) or _roles(part) for name, part in node._asdict().items())

    return jax.tree.map(of_node, state, is_leaf=is_record)


def clocks_in(state: Any) -> list[Array]:
    """The counters that schedules read. Adam's own is none: it belongs to its moments."""
    are_clocks = (role == "clock" for role in jax.tree.leaves(_roles(state)))
    return list(itertools.compress(jax.tree.leaves(state), are_clocks))


def started(state: Any, clocks: list[Array], key: PRNGKeyArray) -> Any:
    """A fresh `state` at the run's `clocks`. If it adds noise, that is this trainer's own."""
    times = iter(clocks)

    def of_leaf(leaf: Array, role: str) -> Array:
        if role == "key":
            return jax.random.fold_in(leaf, jax.random.bits(key, (), jnp.uint32))
        return next(times) if role == "clock" else leaf

    return jax.tree.map(of_leaf, state, _roles(state))


def server_optimiser_of(settings: Settings) -> optax.GradientTransformation | None:
    """None if the model simply moves by the averaged update."""
    value, rate = settings.server_optimiser, settings.server_learning_rate
    if value == "fedavg" and rate is None:
        return None
    if rate is None and isinstance(value, Plugin) and callable(value.part):
        raise InputError(f"server_optimiser {value} takes a rate: set server_learning_rate")
    momentum = jnp.asarray(settings.server_momentum)
    decay = jnp.full_like(momentum, _FEDADAM_DECAY)
    built_in = {
        "fedavg": optax.sgd,
        "fedavgm": lambda rate: optax.sgd(rate, momentum),
        "fedadam": lambda rate: optax.adam(rate, momentum, decay, _FEDADAM_FLOOR),
    }
    rate = _SERVER_RATES.get(value) if rate is None else rate
    return _checked("server_optimiser", value, built_in, rate)


def observe_optimisers(parameters: Any, settings: Settings) -> None:
    """Make a user's optimisers a part of the run's id, each from its making to its first step."""

    def first_step(make: Any, parameters: Any, settings: Settings) -> Any:
        optimiser = make(settings)
        return optimiser.update(parameters, optimiser.init(parameters), parameters)

    for name, make in (("optimiser", optimiser_of), ("server_optimiser", server_optimiser_of)):
        if isinstance(getattr(settings, name), Plugin):
            observe(
                name, functools.partial(first_step, make), parameters=parameters, settings=settings
            )


def server_step(
    parameters: Any, update: Any, state: Any, heard: Scalar, settings: Settings
) -> tuple[Any, Any]:
    """The next parameters and state, with −`update` as the gradient. Unless `heard`, both stay."""
    if (optimiser := server_optimiser_of(settings)) is None:
        return jax.tree.map(jnp.add, parameters, update), state
    step, moved = optimiser.update(jax.tree.map(jnp.negative, update), state, parameters)
    return jax.tree.map(
        lambda new, old: jnp.where(heard, new, old),
        (optax.apply_updates(parameters, step), moved),
        (parameters, state),
    )
