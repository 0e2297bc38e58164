"""Logarithms and exponentials in float32, from arithmetic alone.

JAX allows a TPU's own to be thousands of ULP off. The game takes a window to an SINR by `expm1`
and back to a time by `log`, and such errors would make it miss the deadline that it aimed for.
These are good to a few ULP. As on a TPU, subnormal numbers count as zero.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

# ln 2 in two parts. The first has 9 bits, so its product with an exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = math.log(2) - _LN2_HIGH
_MANTISSA_BITS, _BIAS = 23, 127
_BITS_OF_ROOT_HALF = 0x3F3504F3
# log(1 + f) = 2·atanh(s) with s = f / (2 + f), and e^r − 1, by their Taylor series.
_ATANH = [2 / n for n in range(3, 11, 2)]
_EXPM1 = [1 / math.factorial(n) for n in range(2, 9)]


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _two_to(exponent: Array) -> Array:
    return jax.lax.bitcast_convert_type((exponent + _BIAS) << _MANTISSA_BITS, jnp.float32)


@jax.custom_jvp
def log(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    f = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32) - 1
    s, twos = f / (2 + f), exponent.astype(jnp.float32)
    rest = twos * _LN2_LOW - s * (f - s * s * _horner(_ATANH, s * s))
    usual = twos * _LN2_HIGH + (f + rest)
    tiny = jnp.finfo(jnp.float32).tiny
    odd = jnp.where(jnp.abs(x) < tiny, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x >= tiny) & (x < jnp.inf), usual, odd)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    # The maximum stops XLA from folding (1 + x) − 1 into x.
    rounded = jnp.maximum(1 + x, -1)
    lost = jnp.where((rounded > 0) & (x < jnp.inf), (x - (rounded - 1)) / rounded, 0)
    return log(rounded) + lost


def _reduced(x: Array) -> tuple[Array, Array, Array]:
    """e^x as (1 + first)·second·third, where the last two are powers of two."""
    x = jnp.clip(x, -100, 100)
    twos = jnp.floor(x * (1 / math.log(2)) + 0.5)
    # The maximum stops XLA from joining the two parts of ln 2.
    r = jnp.maximum(x - twos * _LN2_HIGH, -1) - twos * _LN2_LOW
    exponent = twos.astype(jnp.int32)
    half = exponent >> 1
    return r + r * r * _horner(_EXPM1, r), _two_to(half), _two_to(exponent - half)


@jax.custom_jvp
def exp(x: Array) -> Array:
    rest, one_half, other_half = _reduced(x)
    return (1 + rest) * one_half * other_half


@jax.custom_jvp
def expm1(x: Array) -> Array:
    rest, one_half, other_half = _reduced(x)
    scale = one_half * other_half
    return jnp.where(x < 20, rest * scale + (scale - 1), (1 + rest) * one_half * other_half)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
exp.defjvps(lambda tangent, value, _: tangent * value)
expm1.defjvps(lambda tangent, value, _: tangent * (value + 1))

# By the names of the primitives that they replace.
BY_NAME = {"log": log, "log1p": log1p, "exp": exp, "expm1": expm1}
