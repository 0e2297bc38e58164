"""Logarithms and exponentials in float32, from sums and products alone.

JAX allows a TPU's own functions to be thousands of units in the last place (ULP) off. The game
turns an upload time into an SINR by `expm1` and back by `log1p`, and such errors would make it miss
the deadline that it aimed for. These are accurate to a few ULP. As on a TPU, subnormal numbers
count as zero.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# ln 2 in two parts. The first has 9 bits, so its product with an exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = math.log(2) - _LN2_HIGH
_MANTISSA_BITS, _BIAS = 23, 127
_BITS_OF_ROOT_HALF, _BITS_OF_FOUR = 0x3F3504F3, 0x40800000
_ROUNDING, _BITS_OF_ROUNDING = 1.5 * 2**23, 0x4B400000
# (log(1 + f) − f) / f² for 1 + f between √½ and √2, interpolated at Chebyshev's points.
_LOG1P = (
    np.polynomial.Chebyshev.interpolate(
        lambda f: (np.log1p(f) - f) / f**2, 7, domain=(0.5**0.5 - 1, 2**0.5 - 1)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
# (e^r − 1 − r) / r², by its Taylor series.
_EXPM1 = [1 / math.factorial(n) for n in range(2, 8)]


def _series(coefficients: Sequence[Any], x: Array) -> Array:
    """Evaluate a polynomial by Estrin's scheme, whose steps need not wait for one another."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
    return _series([low if high is None else low + high * x for low, high in pairs], x * x)


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.int32)


def _from_bits(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def _two_to(exponent: Array) -> Array:
    return _from_bits((exponent + _BIAS) << _MANTISSA_BITS)


def _exponent_bits(x: Array) -> Array:
    """Return the exponent of the nearest power of two, at its place among a float's bits."""
    return (_bits(x) - _BITS_OF_ROOT_HALF) & -(1 << _MANTISSA_BITS)


def _log(x: Array, twos: Array, f: Array) -> Array:
    """Return the logarithm of x = 2^twos · (1 + f)."""
    near_one = f + f * f * _series(_LOG1P, f)
    usual = twos.astype(jnp.float32) * (math.log(2) / 2**_MANTISSA_BITS) + near_one
    tiny = jnp.finfo(jnp.float32).tiny
    odd = jnp.where(jnp.abs(x) < tiny, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x >= tiny) & (x < jnp.inf), usual, odd)


@jax.jit
def log(x: Array) -> Array:
    """Return the natural logarithm of `x`."""
    twos = _exponent_bits(x)
    return _log(x, twos, _from_bits(_bits(x) - twos) - 1)


@jax.jit
def log1p(x: Array) -> Array:
    """Return log(1 + x), accurately near 0."""
    twos = _exponent_bits(1 + x)
    # Four times the power, which stays a normal number.
    scale = _from_bits(_BITS_OF_FOUR - twos)
    return _log(1 + x, twos, x * scale * 0.25 + (scale * 0.25 - 1))


def _reduced(x: Array, minimum: float) -> tuple[Array, Array]:
    """Return (r, k) with e^x = (1 + r)·2^k."""
    x = jnp.minimum(jnp.maximum(x, minimum), 89)
    # The sum's last bits are the nearest whole number. A CPU's conversion is far slower.
    exponent = _bits(x * (1 / math.log(2)) + _ROUNDING) - _BITS_OF_ROUNDING
    twos = exponent.astype(jnp.float32)
    # The maximum stops XLA from joining the two parts of ln 2.
    r = jnp.maximum(x - twos * _LN2_HIGH, -1) - twos * _LN2_LOW
    return r + r * r * _series(_EXPM1, r), exponent


@jax.jit
def exp(x: Array) -> Array:
    """Return e^x."""
    rest, exponent = _reduced(x, -100)
    return (1 + rest) * _two_to(exponent >> 1) * _two_to(exponent - (exponent >> 1))


@jax.jit
def expm1(x: Array) -> Array:
    """Return e^x − 1, accurately near 0."""
    rest, exponent = _reduced(x, -20)
    half = _two_to(exponent - 1)  # A float32 cannot hold 2^128.
    return 2 * (rest * half + (half - 0.5))
