"""The gamma function and the gamma distribution's tails, for shapes from 0.5 to about 100.

On an accelerator, JAX's own functions would make the host wait for every term of their series, and
would use a TPU's inaccurate logarithms.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jdtfl.numerics.elementary import exp, log
from jdtfl.numerics.platforms import per_platform

_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_TERMS = {"float32": 64, "float64": 128}


def _by_stirling(shape: Array) -> Array:
    """Return log Γ(shape) by Stirling's series, after a shift that makes the series accurate."""
    z = shape + _SHIFT
    series = sum(factor * (1 / z) ** (2 * n + 1) for n, factor in enumerate(_STIRLING))
    rising = math.prod((shape + n) / z for n in range(_SHIFT))
    return (shape - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - log(rising)


def log_gamma(shape: Array) -> Array:
    """Return log Γ(shape)."""
    return per_platform(shape, cpu=special.gammaln, accelerator=_by_stirling)


def _tail_by_jax(shape: Array, x: Array, lower: Array) -> Array:
    return jnp.where(lower, special.gammainc(shape, x), special.gammaincc(shape, x))


def _tail_in_fixed_terms(shape: Array, x: Array, lower: Array) -> Array:
    """Return a tail from a series near zero, and from a continued fraction further out."""
    near = x < shape + 1
    small, large = jnp.where(near, x, 0), jnp.where(near, shape + 1, x)

    def inner_term(sums: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
        series, fraction = sums
        series = 1 + series * small / (shape + n)
        return (series, n * (shape - n) / (large + 2 * n + 1 - shape + fraction)), None

    terms = jnp.arange(_TERMS[x.dtype.name], 0, -1, dtype=x.dtype)
    zero = jnp.zeros_like(small)
    (series, fraction), _ = jax.lax.scan(inner_term, (zero, zero), terms, unroll=8)
    density = exp(shape * log(x) - x - _by_stirling(shape))
    tail = density * jnp.where(near, series / shape, 1 / (large + 1 - shape + fraction))
    return jnp.where(near == lower, tail, 1 - tail)


def gamma_tail(shape: Array, x: Array, lower: Array) -> Array:
    """Return P(X < x) where `lower` is true, and P(X > x) elsewhere, for X ~ Gamma(shape, 1)."""
    return per_platform(shape, x, lower, cpu=_tail_by_jax, accelerator=_tail_in_fixed_terms)
