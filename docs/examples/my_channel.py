"""A channel: links that are sometimes blocked, and a path loss with two slopes."""

import jax
import jax.numpy as jnp

import jdtfl


def blockage(key, links, settings):
    blocked = jax.random.bernoulli(key, 0.2, links.distance_m.shape)
    return links.scatter_power * jnp.where(blocked, 0.1, 1.0)


def two_slopes(distance_m, settings):
    return 1e-4 * distance_m**-2 * jnp.minimum(1, 30 / distance_m) ** 2


if __name__ == "__main__":
    grid = {"trials": 5000, "set": {"fading": blockage, "path_loss": two_slopes}}
    print(jdtfl.run_grid(grid)["outage"])
