"""Elementary functions, in the forms that compile to fast code."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def log1p(x: Array) -> Array:
    """log(1 + x) as a logarithm and its rounding error, at half the cost of `jnp.log1p`."""
    # The maximum stops XLA from folding (1 + x) − 1 into x.
    rounded = jnp.maximum(1 + x, 1e-30)
    return jnp.log(rounded) + (x - (rounded - 1)) / rounded


def power(base: Array, exponent: ArrayLike) -> Array:
    """XLA vectorises exp and log on CPUs, but not pow."""
    return jnp.exp(exponent * jnp.log(base))
