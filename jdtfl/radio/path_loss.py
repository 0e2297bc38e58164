"""Large-scale propagation: where clients stand, and their path loss and shadowing.

All gains are linear power gains, not decibels.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdtfl.numerics.elementary import exp, power
from jdtfl.settings import Settings
from jdtfl.settings.parts import checked_array
from jdtfl.settings.tracked_settings import call_part

LIGHT_M_PER_S = 299_792_458.0
_MACRO_GAIN_AT_1KM = 10**-12.81
_MACRO_EXPONENT = 3.76


def ring_distance_m(radial_quantile: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return the distances of clients that are uniform over the area of a ring.

    With u the quantile, the distance is √(r² + u·(R² − r²)).

    Args:
        radial_quantile: For each client, the share of the ring's area that is nearer, in (0, 1).
        settings: They give the outer radius R as `radius_m`, and r as `min_distance_m`.
    """
    inner_m2 = settings.min_distance_m**2
    return jnp.sqrt(inner_m2 + radial_quantile * (settings.radius_m**2 - inner_m2))


def distance(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return the gain d^−a, where d is the distance in metres and a the path-loss exponent."""
    return power(distance_m, -settings.path_loss_exponent)


def free_space_gain_at_1m(carrier_hz: Any) -> Any:
    """Return the free-space gain at one metre, (c₀ / (4π·carrier))²."""
    return (LIGHT_M_PER_S / (4 * math.pi * carrier_hz)) ** 2


def free_space_1m(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return the gain of free space for the first metre, times d^−a beyond it."""
    return free_space_gain_at_1m(settings.carrier_hz) * distance(distance_m, settings)


def macro_cell(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return the gain for a loss of 128.1 + 37.6·log₁₀(d / 1 km) dB, whatever the carrier."""
    return _MACRO_GAIN_AT_1KM * power(distance_m / 1000, -_MACRO_EXPONENT)


PATH_LOSS_MODELS = {"free_space_1m": free_space_1m, "distance": distance, "macro_cell": macro_cell}


def as_free_space(settings: Settings) -> dict[str, Any]:
    """Return the changes of settings that give the same gains under "free_space_1m".

    All built-in laws can then share one compiled kernel.
    """
    if settings.path_loss == "distance":
        gain_at_1m, exponent = 1.0, settings.path_loss_exponent
    elif settings.path_loss == "macro_cell":
        gain_at_1m, exponent = _MACRO_GAIN_AT_1KM * 1000**_MACRO_EXPONENT, _MACRO_EXPONENT
    else:
        return {}
    carrier_hz = LIGHT_M_PER_S / (4 * math.pi * math.sqrt(gain_at_1m))
    return {"path_loss": "free_space_1m", "carrier_hz": carrier_hz, "path_loss_exponent": exponent}


def path_gain(distance_m: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return each client's gain under the path-loss law that `settings.path_loss` chooses."""
    what = f"path_loss {settings.path_loss}"
    gain = call_part("path_loss", PATH_LOSS_MODELS, settings, distance_m=distance_m)
    return checked_array(f"the gain of {what}", gain, distance_m.shape, distance_m.dtype)


def large_scale_gain(
    distance_m: Float[Array, "M"], shadowing_normal: Float[Array, "M"] | None, settings: Settings
) -> Float[Array, "M"]:
    """Return each client's mean gain, which is its path gain times its shadowing.

    Args:
        distance_m: Each client's distance from the server.
        shadowing_normal: A standard normal draw for each client, or None for no shadowing.
        settings: They choose the path-loss law, and give `shadowing_db`.
    """
    return apply_shadowing(path_gain(distance_m, settings), shadowing_normal, settings)


def apply_shadowing(
    gain: Float[Array, "M"], shadowing_normal: Float[Array, "M"] | None, settings: Settings
) -> Float[Array, "M"]:
    """Return `gain` times log-normal shadowing, 10^(σ·z / 10).

    Args:
        gain: Each client's path gain.
        shadowing_normal: The standard normal draws z, or None for no shadowing.
        settings: They give the standard deviation σ as `shadowing_db`.
    """
    if shadowing_normal is None:
        return gain
    return gain * exp(settings.shadowing_db * (math.log(10) / 10) * shadowing_normal)
