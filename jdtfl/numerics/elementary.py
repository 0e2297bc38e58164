"""Logarithms and exponentials for the physics, which calls these in place of `jax.numpy`'s.

In float32, a TPU gets polynomials because its own functions are too rough for the game's verdicts,
and a CPU gets most of them because they are faster.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from jdtfl.numerics import polynomials
from jdtfl.numerics.paths import by_path

Function = Callable[[Array], Array]


def _with_slope_of(
    native: Function, cpu: Function, gpu: Function, tpu: Function
) -> Callable[[ArrayLike], Array]:
    """Return the function that takes each platform's way in float32, and else JAX's own."""

    @jax.custom_jvp
    def function(x: Array) -> Array:
        if x.dtype != jnp.float32:
            return native(x)
        return by_path(x, cpu=cpu, accelerator=gpu, tpu=tpu)

    function.defjvp(lambda x, step: (function(*x), jax.jvp(native, x, step)[1]))
    return lambda x: function(jnp.asarray(x))


def _log1p_by_log(x: Array) -> Array:
    """Return a logarithm plus its argument's rounding error, at half the cost of `jnp.log1p`."""
    # The maximum stops XLA from folding (1 + x) − 1 into x.
    sum_ = jnp.maximum(1 + x, 1e-30)
    return jnp.log(sum_) + (x - (sum_ - 1)) / sum_


def _refined_quantile(probability: Array) -> Array:
    """Return JAX's quantile after a Newton step, which takes out the error of its logarithms."""
    tail = jnp.minimum(probability, 1 - probability)
    x = special.ndtri(tail)
    step = (special.erfc(-x * math.sqrt(0.5)) / 2 - tail) * jnp.exp(x * x / 2)
    x -= jnp.where(jnp.isfinite(step), step * math.sqrt(2 * math.pi), 0)
    return jnp.where(probability < 0.5, x, -x)


log = _with_slope_of(jnp.log, polynomials.log, jnp.log, polynomials.log)
log1p = _with_slope_of(jnp.log1p, polynomials.log1p, _log1p_by_log, polynomials.log1p)
exp = _with_slope_of(jnp.exp, jnp.exp, jnp.exp, polynomials.exp)
expm1 = _with_slope_of(jnp.expm1, polynomials.expm1, jnp.expm1, polynomials.expm1)
normal_quantile = _with_slope_of(special.ndtri, special.ndtri, special.ndtri, _refined_quantile)


def power(base: Array, exponent: ArrayLike) -> Array:
    """XLA vectorises exp and log on CPUs, but not pow."""
    return exp(exponent * log(base))


def rounded(positive: Array) -> Array:
    """A product that is never fused into a sum, so that all copies of that sum round alike."""
    return jnp.maximum(positive, 0)


@jax.custom_jvp
def larger(so_far: Array, value: Array) -> Array:
    """Return the next value of a running maximum, which keeps NaN as `jnp.maximum` does.

    A CPU would update that in place by a masked store, which takes five times as long on AMD's.
    """
    chosen = jnp.where(so_far >= value, so_far, value)
    bits = jax.lax.bitcast_convert_type(chosen, f"int{8 * chosen.itemsize}")
    # All ones are a NaN too.
    return jax.lax.bitcast_convert_type(bits | -jnp.isnan(so_far).astype(bits.dtype), chosen.dtype)


larger.defjvp(lambda pair, steps: (larger(*pair), jax.jvp(jnp.maximum, pair, steps)[1]))
