"""Derivatives that JAX would refuse, or would get wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import varying_alike

Result = TypeVar("Result")


@jax.custom_jvp
def with_slope_of(smooth: Array, value: Array) -> Array:
    """`value`, with the derivative of `smooth`, from which it differs only by a tolerance."""
    return value + 0 * jnp.nan_to_num(smooth)


with_slope_of.defjvps(lambda tangent, *_: tangent, None)


def differentiable_if(condition: Array, tree: Result) -> Result:
    """`tree`, whose derivatives are zero unless `condition` holds.

    What is computed from it may then have slopes that are not finite. None reaches a gradient, not
    even as 0 × NaN.
    """

    def masked(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(masked, tree)


@jax.custom_jvp
def positive_part(value: Array) -> Array:
    """With its whole slope at 0, where that of `jnp.maximum` is halved."""
    return jnp.maximum(value, 0)


positive_part.defjvps(lambda tangent, _, value: jnp.where(value >= 0, tangent, 0))


def with_slopes_of(
    exact: Callable[[Any], Result], iterated: Callable[[Any], Result], argument: Any
) -> Result:
    """`iterated(argument)`, with the derivatives of `exact`, since JAX cannot run a loop of unknown
    length backwards. Neither may capture an array."""
    function = jax.custom_jvp(lambda given: varying_alike(iterated(given)))

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Result, Result]:
        _, slopes = jax.jvp(lambda given: varying_alike(exact(given)), primals, tangents)
        return function(*primals), slopes

    return function(argument)
