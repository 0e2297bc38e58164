"""Shannon rates under successive interference cancellation (SIC), equations (9) and (10).

Powers at the receiver are in units of the noise power, which keeps them inside float32.
`nat_s` is d·ln 2 / B: the seconds that an upload takes at one nat a second for each hertz.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdtfl.numerics.elementary import exp, expm1, log1p

# exp of this fits float32 with room for a product, and no power reaches such an SINR.
_MAX_NATS = 60.0
_MIN_NATS = 1e-18
# Below this, the slope of an upload time could overflow on its way to the gain.
_FAINT_NATS = 1e-9


def noise_powers_per_w(noise_dbm_per_hz: ArrayLike, band_hz: ArrayLike) -> Array:
    """One over the noise power. Dividing by that would square it in the slope, and underflow."""
    return exp((30 - noise_dbm_per_hz) * (math.log(10) / 10)) / band_hz


@jax.custom_jvp
def upload_time_s(sinr: Float[Array, "*links"], nat_s: Array) -> Float[Array, "*links"]:
    """d / R. Finite even at zero SINR, so that a dead link cannot turn into NaN."""
    return nat_s / jnp.maximum(log1p(sinr), _MIN_NATS)


@upload_time_s.defjvp
def _upload_time_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In ratios, since the square of a faint link's rate underflows. A dead link has no slope."""
    (sinr, nat_s), (sinr_step, nat_step) = primals, tangents
    upload_s, nats = upload_time_s(sinr, nat_s), log1p(sinr)
    per_sinr = jnp.where(nats > _FAINT_NATS, 1 / ((1 + sinr) * jnp.maximum(nats, _FAINT_NATS)), 0)
    return upload_s, upload_s / nat_s * nat_step - upload_s * per_sinr * sinr_step


def required_sinr(window_s: Float[Array, "*links"], nat_s: Array) -> Float[Array, "*links"]:
    """The least SINR that uploads within `window_s`; out of any reach if there is no window."""
    return expm1(nat_s / jnp.maximum(window_s, nat_s / _MAX_NATS))
