"""Applying the gradients that `optax.MultiSteps` or `optax.apply_every` holds at a round's end.

Optax has no call for that, and either may stand anywhere in a chain. So the optimiser takes steps
with a gradient of zero until it has made its update.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int


def _accumulates(node: Any) -> bool:
    return isinstance(node, optax.MultiStepsState | optax.ApplyEvery)


def _accumulators(state: Any) -> list[Any]:
    return list(filter(_accumulates, jax.tree.leaves(state, is_leaf=_accumulates)))


def _steps_held(state: Any) -> Int[Array, " _"]:
    nodes = _accumulators(state)
    return jnp.stack([n.count if isinstance(n, optax.ApplyEvery) else n.mini_step for n in nodes])


def _changed(state: Any, change: Callable[[Any, Any], Any], like: Any) -> Any:
    """Apply `change` to each MultiSteps state, together with its counterpart in `like`."""

    def of_node(node: Any, other: Any) -> Any:
        return change(node, other) if isinstance(node, optax.MultiStepsState) else node

    return jax.tree.map(of_node, state, like, is_leaf=_accumulates)


def with_accumulated_applied(
    optimiser: optax.GradientTransformation, parameters: Any, state: Any
) -> tuple[Any, Any]:
    """Return the parameters and the optimiser's state once it holds no gradients."""
    if not _accumulators(state):
        return parameters, state
    zeros = jax.tree.map(jnp.zeros_like, parameters)

    def holding_ones(node: Any, _: Any) -> Any:
        ones = jax.tree.map(jnp.ones_like, node.acc_grads)
        return node._replace(mini_step=0 * node.mini_step, acc_grads=ones)

    # The state does not say whether it holds a mean or a sum. A first step overwrites a mean.
    _, probed = optimiser.update(zeros, _changed(state, holding_ones, state), zeros)

    def undiluted(node: Any, probe: Any) -> Any:
        """A further zero would shrink a mean of n gradients by n / (n + 1)."""

        def scaled(held: Array, left: Array) -> Array:
            count = jnp.maximum(node.mini_step, 1).astype(held.dtype)
            return jnp.where(left.mean() > 0.5, held, held + held / count)

        return node._replace(acc_grads=jax.tree.map(scaled, node.acc_grads, probe.acc_grads))

    def step(progress: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        holding, parameters, before = progress
        update, after = optimiser.update(zeros, _changed(before, undiluted, probed), parameters)
        # The count returns to 0 with the update, and stays if MultiSteps skips the step.
        holding &= _steps_held(after) > _steps_held(before)
        return holding, optax.apply_updates(parameters, update), after

    first = _steps_held(state) > 0, parameters, state
    return jax.lax.while_loop(lambda progress: progress[0].any(), step, first)[1:]
