"""A compressor: each entry's sign, and one scale for them all."""

import jax.numpy as jnp

import jdtfl


def scaled_sign(key, uploads, settings):
    scale = jnp.abs(uploads.updates).mean(1, keepdims=True)
    return jnp.where(uploads.updates < 0, -scale, scale), uploads.updates.shape[1] + 32


if __name__ == "__main__":
    options = {"accounting": "actual", "error_feedback": True, "rounds": 5}
    print(jdtfl.train(jdtfl.Settings(compressor=scaled_sign, **options)).summary)
