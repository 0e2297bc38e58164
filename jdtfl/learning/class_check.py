import jax
import jax.numpy as jnp


def class_responses(uploads, server):
    def f(u):
        l = server.logits(u)
        m = jax.nn.one_hot(server.labels, l.shape[1], dtype=l.dtype)
        return (m / jnp.maximum(m.sum(0), 1)[None]).T @ l

    return jax.lax.map(f, jnp.vstack([uploads.updates, 0 * uploads.updates[:1]]))


def class_check(key, uploads, server, settings):
    return uploads.present
