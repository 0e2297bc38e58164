"""Logarithms and exponentials, which the physics calls in place of those in `jax.numpy`.

In float32, a TPU gets polynomials because its own functions are too inaccurate to decide
feasibility. A CPU gets most of them because they are faster.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from jdtfl.numerics import polynomials
from jdtfl.numerics.platforms import per_platform

Function = Callable[[Array], Array]


def _per_platform_in_float32(
    native: Function, cpu: Function, gpu: Function, tpu: Function
) -> Callable[[ArrayLike], Array]:
    """Return `native`, with each platform's implementation in float32 and the same derivative."""

    @jax.custom_jvp
    def function(x: Array) -> Array:
        if x.dtype != jnp.float32:
            return native(x)
        return per_platform(x, cpu=cpu, accelerator=gpu, tpu=tpu)

    function.defjvp(lambda x, step: (function(*x), jax.jvp(native, x, step)[1]))
    return lambda x: function(jnp.asarray(x))


def _log1p_by_log(x: Array) -> Array:
    """Return log(1 + x) from `log` and a correction, at half the cost of `jnp.log1p`."""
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


log = _per_platform_in_float32(jnp.log, polynomials.log, jnp.log, polynomials.log)
log1p = _per_platform_in_float32(jnp.log1p, polynomials.log1p, _log1p_by_log, polynomials.log1p)
exp = _per_platform_in_float32(jnp.exp, jnp.exp, jnp.exp, polynomials.exp)
expm1 = _per_platform_in_float32(jnp.expm1, polynomials.expm1, jnp.expm1, polynomials.expm1)
normal_quantile = _per_platform_in_float32(
    special.ndtri, special.ndtri, special.ndtri, _refined_quantile
)


def power(base: Array, exponent: ArrayLike) -> Array:
    """Return base^exponent by way of exp and log, which XLA vectorises on a CPU, unlike pow."""
    return exp(exponent * log(base))
