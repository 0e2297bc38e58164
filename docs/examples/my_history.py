"""A defence with a memory: reject a client whose uploads have raised the loss on the whole."""

import jax
import jax.numpy as jnp

import jdtfl


def clean_records(settings):
    return jnp.zeros(settings.clients)


def by_record(harm, key, uploads, server, settings):
    losses = jax.lax.map(server.loss, uploads.updates)
    best = jnp.where(uploads.present, losses, jnp.inf).min()
    own = harm[uploads.clients]
    own = jnp.where(uploads.present, 0.5 * own + 0.5 * jnp.log(losses / best), own)
    return harm.at[uploads.clients].set(own), own < 0.4


with_history = jdtfl.Stateful(clean_records, by_record)

if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(defence=with_history, poisoners=0.3, rounds=5)).summary)
