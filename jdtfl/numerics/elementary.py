"""Elementary functions, in the forms that compile to fast code."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def log1p(x: Array) -> Array:
    """log(1 + x) as a logarithm and its rounding error, at half the cost of `jnp.log1p`."""
    # The maximum stops XLA from folding (1 + x) − 1 into x.
    sum_ = jnp.maximum(1 + x, 1e-30)
    return jnp.log(sum_) + (x - (sum_ - 1)) / sum_


def power(base: Array, exponent: ArrayLike) -> Array:
    """XLA vectorises exp and log on CPUs, but not pow."""
    return jnp.exp(exponent * jnp.log(base))


def rounded(positive: Array) -> Array:
    """A product that is never fused into a sum, so that all copies of that sum round alike."""
    return jnp.maximum(positive, 0)
