"""Custom derivatives, where JAX would refuse to differentiate or would be wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import unify_varying_axes

Result = TypeVar("Result")


@jax.custom_jvp
def straight_through(smooth: Array, value: Array) -> Array:
    """Return `value`, with the derivative of `smooth`. The two differ only by a tolerance."""
    return value + 0 * jnp.nan_to_num(smooth)


straight_through.defjvps(lambda tangent, *_: tangent, None)


def differentiable_if(condition: Array, tree: Result) -> Result:
    """Return `tree`, with derivatives that are zero unless `condition` holds.

    What is computed from it may then have derivatives that are not finite. None of those reaches a
    gradient, not even as 0 × NaN.
    """

    def masked(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(masked, tree)


@jax.custom_jvp
def positive_part(value: Array) -> Array:
    """Return max(value, 0), with a derivative of 1 at 0, where `jnp.maximum` has ½."""
    return jnp.maximum(value, 0)


positive_part.defjvps(lambda tangent, _, value: jnp.where(value >= 0, tangent, 0))


def with_derivatives_of(
    exact: Callable[[Any], Result], iterated: Callable[[Any], Result], argument: Any
) -> Result:
    """Return `iterated(argument)`, with the derivatives of `exact`, which it converges to.

    JAX cannot run a loop of unknown length backwards. Neither function may capture an array.
    """
    function = jax.custom_jvp(lambda given: unify_varying_axes(iterated(given)))

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Result, Result]:
        _, result_tangents = jax.jvp(
            lambda given: unify_varying_axes(exact(given)), primals, tangents
        )
        return function(*primals), result_tangents

    return function(argument)
