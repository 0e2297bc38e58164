"""Small-scale fading: power gains of unit mean, one for each client."""

import jax.numpy as jnp
from jax import Array

from jdtfl.radio.rates import log1p
from jdtfl.radio.streams import client_uniforms
from jdtfl.settings import Settings


def rayleigh(key: Array, distance_m: Array, settings: Settings) -> Array:
    uniform, _ = client_uniforms(key, len(distance_m), distance_m.dtype)
    return -log1p(-uniform)


def none(key: Array, distance_m: Array, settings: Settings) -> Array:
    return jnp.ones_like(distance_m)


FADING = {"rayleigh": rayleigh, "none": none}


def fading_gain(key: Array, distance_m: Array, settings: Settings) -> Array:
    return FADING[settings.fading](key, distance_m, settings)
