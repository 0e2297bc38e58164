"""Derivatives that JAX would refuse, or would get wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Result = TypeVar("Result")


@jax.custom_jvp
def nan_tangent(zero: Array) -> Array:
    """Marks what has no derivative here, which would otherwise pass for a derivative of zero."""
    return zero


nan_tangent.defjvps(lambda tangent, *_: tangent * jnp.nan)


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
    function = jax.custom_jvp(iterated)

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Result, Result]:
        return function(*primals), jax.jvp(exact, primals, tangents)[1]

    return function(argument)
