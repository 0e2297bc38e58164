"""Shannon rates under successive interference cancellation (SIC), equations (9) and (10).

Powers at the receiver are in units of the noise power, which keeps them inside float32.
`nat_s` is d·ln 2 / B: the seconds that an upload takes at one nat a second for each hertz.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jdtfl.numerics.elementary import log1p

# exp of this fits float32 with room for a product, and no power reaches such an SINR.
_MAX_NATS = 60.0
_MIN_NATS = 1e-18


def noise_w(noise_dbm_per_hz: ArrayLike, band_hz: ArrayLike) -> Array:
    return jnp.exp((noise_dbm_per_hz - 30) * (math.log(10) / 10)) * band_hz


def upload_time_s(sinr: Float[Array, "*links"], nat_s: Array) -> Float[Array, "*links"]:
    """d / R. Finite even at zero SINR, so that a dead link cannot turn into NaN."""
    return nat_s / jnp.maximum(log1p(sinr), _MIN_NATS)


def required_sinr(window_s: Float[Array, "*links"], nat_s: Scalar) -> Float[Array, "*links"]:
    """The least SINR that uploads within `window_s`; out of any reach if there is no window."""
    return jnp.expm1(nat_s / jnp.maximum(window_s, nat_s / _MAX_NATS))
