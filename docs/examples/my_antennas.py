"""A receiver with several antennas, which combines them by maximum ratio and cancels nothing."""

import jax
import jax.numpy as jnp

import jdtfl


def maximum_ratio(key, links, settings, antennas=4):
    real, imaginary = jax.random.normal(key, (2, len(links.distance_m), antennas))
    channels = (real + 1j * imaginary) / 2**0.5
    gain = (abs(channels) ** 2).sum(1)
    # Client n's combiner is its own channel, at unit length so that the noise stays as it is.
    overlap = abs(jnp.matmul(channels.conj(), channels.T, precision="highest")) ** 2
    return gain, jnp.where(jnp.eye(len(gain), dtype=bool), 0, overlap / gain[:, None])


if __name__ == "__main__":
    grid = {"trials": 5000, "set": {"fading": maximum_ratio, "solver": "optimal"}}
    print(jdtfl.run_grid(grid)["energy_j_mean"])
