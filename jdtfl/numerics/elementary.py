"""Elementary functions, in the forms that compile to fast code."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdtfl.numerics.paths import by_path


def _corrected_log(x: Array) -> Array:
    """A logarithm and its rounding error, at half the cost of XLA's `log1p`."""
    # The maximum stops XLA from folding (1 + x) − 1 into x.
    sum_ = jnp.maximum(1 + x, 1e-30)
    return jnp.log(sum_) + (x - (sum_ - 1)) / sum_


def log1p(x: Array) -> Array:
    """log(1 + x), which stays finite where rounding has taken x to −1."""
    if jnp.result_type(x) != jnp.float32:
        return _corrected_log(x)
    # A CPU's turns into one of the `polynomials`. On a GPU it would cut a kernel in two.
    return by_path(
        x, cpu=lambda x: jnp.log1p(jnp.maximum(x, 2.0**-24 - 1)), accelerator=_corrected_log
    )


def power(base: Array, exponent: ArrayLike) -> Array:
    """XLA vectorises exp and log on CPUs, but not pow."""
    return jnp.exp(exponent * jnp.log(base))


def rounded(positive: Array) -> Array:
    """A product that is never fused into a sum, so that all copies of that sum round alike."""
    return jnp.maximum(positive, 0)
