"""A selection policy: reputation, with a bonus for a good channel."""

import jax.numpy as jnp

import jdtfl


def channel_aware(key, candidates, settings):
    return candidates.reputation + 0.01 * jnp.log10(candidates.gain)


if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(selection=channel_aware, rounds=5)).summary)
