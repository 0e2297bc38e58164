"""A client on a share b of the band, with the noise of that share.

Powers are in units of the whole band's noise, so its SINR is received / (b + own interference).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdtfl.numerics.elementary import log1p

# Newton's method needs no more, at any SINR.
_STEPS = {"float32": 5, "float64": 7}
_SERIES_TERMS = {"float32": 4, "float64": 8}


def saturation(
    sinr: Float[Array, "*links"], nats: Float[Array, "*links"]
) -> Float[Array, "*links"]:
    """1 − d log(nats) / d log(sinr), for nats = log(1 + sinr). It rises from 0 to 1.

    That is 1 − (1 − e^−nats) / nats, which cancels at low SINR and so has a series there.
    """
    series = jnp.zeros_like(nats)
    for term in range(_SERIES_TERMS[nats.dtype.name] + 1, 1, -1):
        series = nats / term * (1 - series)
    return jnp.where(nats < 0.1, series, 1 - sinr / ((1 + sinr) * nats))


def least_share(
    received: Float[Array, "N"], own: Float[Array, "N"] | None, nats: Float[Array, "N"]
) -> Float[Array, "N"]:
    """The least b with b·log(1 + SINR) ≥ `nats`, or 2 if the whole band is too little.

    The inverse of the rate is concave and nearly straight in 1/b. So Newton's method from the whole
    band is quick, and stays among the shares that suffice.
    """

    def rate_and_slope(share: Array) -> tuple[Array, Array]:
        """The second is the derivative of the log rate in the log share."""
        disturbance = share if own is None else share + own
        sinr = received / disturbance
        per_hz = jnp.maximum(log1p(sinr), 1e-18)
        slope = saturation(sinr, per_hz)
        return share * per_hz, slope if own is None else (slope * share + own) / disturbance

    def newton(_: Array, share: Array) -> Array:
        rate, slope = rate_and_slope(share)
        return jnp.maximum(share * slope / (slope + jnp.maximum(rate / nats - 1, 0)), 1e-9)

    whole = jnp.ones_like(received)
    share = jax.lax.fori_loop(0, _STEPS[whole.dtype.name], newton, whole)
    return jnp.where(rate_and_slope(whole)[0] >= nats, share, 2)
