"""Where clients stand, and the mean power gain that they have there (linear, not dB)."""

import math

import jax.numpy as jnp
from jax import Array

from jdtfl.settings import Settings

LIGHT_M_PER_S = 299_792_458.0


def ring_distance_m(uniform: Array, settings: Settings) -> Array:
    """Distances that are uniform over the ring's area, from draws in (0, 1)."""
    inner_m2 = settings.min_distance_m**2
    return jnp.sqrt(inner_m2 + uniform * (settings.radius_m**2 - inner_m2))


def distance(distance_m: Array, settings: Settings) -> Array:
    """gain = distance^−exponent."""
    # XLA vectorises exp and log on CPUs, but not pow.
    return jnp.exp(-settings.path_loss_exponent * jnp.log(distance_m))


def free_space_1m(distance_m: Array, settings: Settings) -> Array:
    """Free space for the first metre, then distance^−exponent."""
    gain_at_1m = (LIGHT_M_PER_S / (4 * math.pi * settings.carrier_hz)) ** 2
    return gain_at_1m * distance(distance_m, settings)


PATH_LOSS = {"free_space_1m": free_space_1m, "distance": distance}


def mean_gain(distance_m: Array, settings: Settings) -> Array:
    return PATH_LOSS[settings.path_loss](distance_m, settings)
