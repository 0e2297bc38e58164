"""The local optimiser of the clients and the twin, and the server's optimiser.

The local optimiser starts afresh in each round, except for the step counters of its schedules.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, PRNGKeyArray, Scalar

from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import (
    Plugin,
    add_fingerprint,
    checked_call,
    explaining_errors,
    resolve_part,
)

OPTIMISERS = {
    "sgd": optax.sgd,
    "momentum": lambda learning_rate: optax.sgd(learning_rate, momentum=0.9),
    "adam": optax.adam,
}

# Optax's schedules keep a state of one counter. These states have such a counter among others.
_COUNTER_FIELDS = {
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


def _make_optimiser(
    setting: str, value: Any, built_in: Mapping[str, Any], rate: Any
) -> optax.GradientTransformation:
    """Return the optimiser that a setting's `value` chooses, with its failures explained."""
    what, optimiser = f"{setting} {value}", resolve_part(value, built_in)
    if callable(optimiser):
        optimiser = checked_call(what, optimiser, learning_rate=rate)
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise InputError(
            f"{what} must be an Optax optimiser, or make one from the learning rate. A schedule "
            "goes inside one, as in optax.sgd(schedule)"
        )

    def init(parameters: Any) -> Any:
        with explaining_errors(what):
            return optimiser.init(parameters)

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Any, Any]:
        with explaining_errors(f"{what}, which gets plain parameters and one mean gradient,"):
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
    """Return the local optimiser, which takes the gradient steps of equation (2)."""
    return _make_optimiser("optimiser", settings.optimiser, OPTIMISERS, settings.learning_rate)


def _roles(state: Any) -> Any:
    """Return `state` with "counter", "key" or "" in place of each leaf."""

    def is_record(node: Any) -> bool:
        return isinstance(node, tuple) and hasattr(node, "_fields")

    def of_node(node: Any) -> Any:
        if not is_record(node):
            return ""
        is_only_field = node._fields == ("count",)
        counter = "count" if is_only_field else _COUNTER_FIELDS.get(type(node).__name__)
        named = {counter: "counter", "rng_key": "key"}
        return node._make(named.get(name) or _roles(part) for name, part in node._asdict().items())

    return jax.tree.map(of_node, state, is_leaf=is_record)


def step_counters(state: Any) -> list[Array]:
    """Return the counters that schedules read.

    Adam's is not one, since it belongs to its moments.
    """
    are_counters = (role == "counter" for role in jax.tree.leaves(_roles(state)))
    return list(itertools.compress(jax.tree.leaves(state), are_counters))


def restart_optimiser(state: Any, counters: list[Array], key: PRNGKeyArray) -> Any:
    """Return a fresh `state` with the run's step `counters`, and with its own key for any noise."""
    remaining = iter(counters)

    def of_leaf(leaf: Array, role: str) -> Array:
        if role == "key":
            return jax.random.fold_in(leaf, jax.random.bits(key, (), jnp.uint32))
        return next(remaining) if role == "counter" else leaf

    return jax.tree.map(of_leaf, state, _roles(state))


def server_optimiser_of(settings: Settings) -> optax.GradientTransformation | None:
    """Return the server's optimiser, or None if the model simply moves by the aggregate."""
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
    return _make_optimiser("server_optimiser", value, built_in, rate)


def fingerprint_optimisers(parameters: Any, settings: Settings) -> None:
    """Make users' optimisers count towards the run's id, each from its making to its first step."""

    def first_step(make: Any, parameters: Any, settings: Settings) -> Any:
        optimiser = make(settings)
        return optimiser.update(parameters, optimiser.init(parameters), parameters)

    for name, make in (("optimiser", optimiser_of), ("server_optimiser", server_optimiser_of)):
        if isinstance(getattr(settings, name), Plugin):
            add_fingerprint(
                name, functools.partial(first_step, make), parameters=parameters, settings=settings
            )


def server_step(
    parameters: Any, update: Any, state: Any, has_update: Scalar, settings: Settings
) -> tuple[Any, Any]:
    """Return the next parameters and optimiser state, with −`update` as the pseudo-gradient.

    Unless the round `has_update`, both stay as they are.
    """
    if (optimiser := server_optimiser_of(settings)) is None:
        return jax.tree.map(jnp.add, parameters, update), state
    step, moved = optimiser.update(jax.tree.map(jnp.negative, update), state, parameters)
    return jax.tree.map(
        lambda new, old: jnp.where(has_update, new, old),
        (optax.apply_updates(parameters, step), moved),
        (parameters, state),
    )


def _accumulates(node: Any) -> bool:
    return isinstance(node, optax.MultiStepsState | optax.ApplyEvery)


def _accumulators(state: Any) -> list[Any]:
    return list(filter(_accumulates, jax.tree.leaves(state, is_leaf=_accumulates)))


def _steps_held(state: Any) -> Int[Array, " _"]:
    nodes = _accumulators(state)
    return jnp.stack([n.count if isinstance(n, optax.ApplyEvery) else n.mini_step for n in nodes])


def _map_multi_steps(state: Any, change: Callable[[Any, Any], Any], like: Any) -> Any:
    """Apply `change` to each MultiSteps state, together with its counterpart in `like`."""

    def of_node(node: Any, other: Any) -> Any:
        return change(node, other) if isinstance(node, optax.MultiStepsState) else node

    return jax.tree.map(of_node, state, like, is_leaf=_accumulates)


def flush_accumulated(
    optimiser: optax.GradientTransformation, parameters: Any, state: Any
) -> tuple[Any, Any]:
    """Apply the gradients that `optax.MultiSteps` or `optax.apply_every` holds at a round's end.

    Optax has no call for that, and either may stand anywhere in a chain. So the optimiser takes
    steps with a gradient of zero until it has made its update.

    Returns:
        The parameters and the optimiser's state.
    """
    if not _accumulators(state):
        return parameters, state
    zeros = jax.tree.map(jnp.zeros_like, parameters)

    def filled_with_ones(node: Any, _: Any) -> Any:
        ones = jax.tree.map(jnp.ones_like, node.acc_grads)
        return node._replace(mini_step=0 * node.mini_step, acc_grads=ones)

    # The state does not say whether it holds a mean or a sum. A first step overwrites a mean.
    _, probed = optimiser.update(zeros, _map_multi_steps(state, filled_with_ones, state), zeros)

    def rescaled(node: Any, probe: Any) -> Any:
        """Enlarge a mean of n gradients, which a further zero shrinks by n / (n + 1)."""

        def scaled(held: Array, left: Array) -> Array:
            count = jnp.maximum(node.mini_step, 1).astype(held.dtype)
            return jnp.where(left.mean() > 0.5, held, held + held / count)

        return node._replace(acc_grads=jax.tree.map(scaled, node.acc_grads, probe.acc_grads))

    def step(progress: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        holding, parameters, before = progress
        update, after = optimiser.update(
            zeros, _map_multi_steps(before, rescaled, probed), parameters
        )
        # The count returns to 0 with the update, and stays if MultiSteps skips the step.
        holding &= _steps_held(after) > _steps_held(before)
        return holding, optax.apply_updates(parameters, update), after

    first = _steps_held(state) > 0, parameters, state
    return jax.lax.while_loop(lambda progress: progress[0].any(), step, first)[1:]
