"""Selection with a memory: a Lyapunov queue holds each client to an average energy a round."""

import jax.numpy as jnp

import jdtfl

BUDGET_J = 0.25  # a round, whether or not the client takes part
TRADE_OFF = 1.0  # V: what a thousand samples are worth against the queue


def empty_queues(settings):
    zeros = jnp.zeros(settings.clients)
    return {"queue_j": zeros, "spent_j": zeros}


def drift_plus_penalty(state, key, candidates, settings):
    spent_j = candidates.energy_spent_j
    queue_j = jnp.maximum(state["queue_j"] + spent_j - state["spent_j"] - BUDGET_J, 0)
    usual_j = spent_j / jnp.maximum(candidates.uploads, 1)
    scores = TRADE_OFF * candidates.samples / 1000 - queue_j * usual_j
    return {"queue_j": queue_j, "spent_j": spent_j}, scores


energy_queue = jdtfl.Stateful(empty_queues, drift_plus_penalty)

if __name__ == "__main__":
    run = jdtfl.train(jdtfl.Settings(selection=energy_queue, rounds=20))
    print(run.clients["energy_j"] / 20)
