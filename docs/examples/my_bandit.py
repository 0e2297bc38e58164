"""Selection with a memory: a UCB bandit whose reward is a client's share of the training loss."""

import jax.numpy as jnp

import jdtfl


def no_rewards(settings):
    return {"total": jnp.zeros(settings.clients), "uploads": jnp.zeros(settings.clients, int)}


def upper_confidence(state, key, candidates, settings):
    was_heard = candidates.uploads > state["uploads"]  # in the last round
    reward = candidates.last_loss / candidates.last_loss.max()
    total = state["total"] + jnp.where(was_heard, reward, 0)
    pulls = candidates.uploads + 1e-3
    scores = total / pulls + jnp.sqrt(2 * jnp.log(candidates.round + 2) / pulls)
    return {"total": total, "uploads": candidates.uploads}, scores


bandit = jdtfl.Stateful(no_rewards, upper_confidence)

if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(selection=bandit, rounds=5)).summary)
