"""Imperfect channel knowledge: SIC cancels what it has estimated, and the rest stays as noise."""

import jax.numpy as jnp

import jdtfl


def estimated(key, links, settings, error=0.01):
    """`error` is the share of a channel's mean power that its MMSE estimate misses."""
    known = (1 - error) * links.scatter_power
    strength = known * links.mean_gain
    decoded_later = strength[None] < strength[:, None]
    return known, error + jnp.where(decoded_later, known[None], 0)


if __name__ == "__main__":
    grid = {"trials": 5000, "set": {"fading": estimated, "solver": "optimal"}}
    print(jdtfl.run_grid(grid)["outage"])
