"""Fading with a memory: clients that walk at random, and stay in the ring."""

import jax
import jax.numpy as jnp

import jdtfl

STEP_M = 15  # in a round


def unplaced(settings):
    return jnp.zeros(settings.clients, complex)  # x + iy, with the server at 0


def walk(place_m, key, links, settings):
    place_m = jnp.where(place_m == 0, links.distance_m, place_m)
    place_m += STEP_M * jnp.exp(2j * jnp.pi * jax.random.uniform(key, place_m.shape))
    distance_m = jnp.clip(abs(place_m), settings.min_distance_m, settings.radius_m)
    # The mean gain is that of the starting point, so the fading carries the change.
    change = (distance_m / links.distance_m) ** -settings.path_loss_exponent
    return place_m * distance_m / abs(place_m), change * links.scatter_power


moving = jdtfl.Stateful(unplaced, walk)

if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(fading=moving, rounds=5)).summary)
