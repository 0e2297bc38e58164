"""Where clients stand, and the mean power gain that they have there (linear, not dB)."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdtfl.numerics.elementary import exp, power
from jdtfl.settings import Settings
from jdtfl.settings.parts import shaped
from jdtfl.settings.watched import call_part

LIGHT_M_PER_S = 299_792_458.0
_MACRO_GAIN_AT_1KM, _MACRO_EXPONENT = 10**-12.81, 3.76


def ring_distance_m(uniform: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Distances that are uniform over the ring's area, from draws in (0, 1)."""
    inner_m2 = settings.min_distance_m**2
    return jnp.sqrt(inner_m2 + uniform * (settings.radius_m**2 - inner_m2))


def distance(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """gain = distance^−exponent."""
    return power(distance_m, -settings.path_loss_exponent)


def gain_at_1m_of(carrier_hz: Any) -> Any:
    return (LIGHT_M_PER_S / (4 * math.pi * carrier_hz)) ** 2


def free_space_1m(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Free space for the first metre, then distance^−exponent."""
    return gain_at_1m_of(settings.carrier_hz) * distance(distance_m, settings)


def macro_cell(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """A loss of 128.1 + 37.6·log10(km) dB, whatever the carrier and the exponent."""
    return _MACRO_GAIN_AT_1KM * power(distance_m / 1000, -_MACRO_EXPONENT)


PATH_LOSS = {"free_space_1m": free_space_1m, "distance": distance, "macro_cell": macro_cell}


def as_free_space(settings: Settings) -> dict[str, Any]:
    """The changes that give the same gains under "free_space_1m", and so share its kernels."""
    if settings.path_loss == "distance":
        gain_at_1m, exponent = 1.0, settings.path_loss_exponent
    elif settings.path_loss == "macro_cell":
        gain_at_1m, exponent = _MACRO_GAIN_AT_1KM * 1000**_MACRO_EXPONENT, _MACRO_EXPONENT
    else:
        return {}
    carrier_hz = LIGHT_M_PER_S / (4 * math.pi * math.sqrt(gain_at_1m))
    return {"path_loss": "free_space_1m", "carrier_hz": carrier_hz, "path_loss_exponent": exponent}


def mean_gain(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    what = f"path_loss {settings.path_loss}"
    gain = call_part("path_loss", PATH_LOSS, settings, distance_m=distance_m)
    return shaped(f"the gain of {what}", gain, distance_m.shape, distance_m.dtype)


def large_scale_gain(
    distance_m: Float[Array, "M"], shadow: Float[Array, "M"] | None, settings: Settings
) -> Float[Array, "M"]:
    """Path loss, and log-normal shadowing from standard normal draws."""
    return shadowed(mean_gain(distance_m, settings), shadow, settings)


def shadowed(
    gain: Float[Array, "M"], shadow: Float[Array, "M"] | None, settings: Settings
) -> Float[Array, "M"]:
    if shadow is None:
        return gain
    return gain * exp(settings.shadowing_db * (math.log(10) / 10) * shadow)
