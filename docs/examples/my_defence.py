"""A defence: reject an upload that is far longer than the median one."""

import jax.numpy as jnp

import jdtfl


def norm_filter(key, uploads, server, settings):
    norms = jnp.linalg.norm(uploads.updates, axis=1)
    return norms <= 2 * jnp.nanmedian(jnp.where(uploads.present, norms, jnp.nan))


if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(defence=norm_filter, poisoners=0.3, rounds=5)).summary)
