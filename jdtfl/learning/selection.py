"""Selection policies: each gives every client a score, and the highest N take part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jdtfl.settings import Settings
from jdtfl.settings.parts import Plugin, shaped
from jdtfl.settings.stateful import Memory
from jdtfl.settings.watched import call_part


class Candidates(NamedTuple):
    """What the server knows before a round."""

    reputation: Float[Array, "M"]
    staleness: Int[Array, "M"]  # rounds since the client was last selected, from 1
    positive_share: Float[Array, "M"]
    gain: Float[Array, "M"]  # this round's linear power gain
    samples: Int[Array, "M"]
    round: Scalar  # from 0
    # A user's own policy gets these too.
    last_loss: Float[Array, "M"] | None = None
    last_update_norm: Float[Array, "M"] | None = None
    energy_spent_j: Float[Array, "M"] | None = None
    energy_left_j: Float[Array, "M"] | None = None
    uploads: Int[Array, "M"] | None = None  # how many have reached the server
    age: Int[Array, "M"] | None = None  # rounds since one last did, from 1


def by_reputation(
    key: PRNGKeyArray, candidates: Candidates, settings: Settings
) -> Float[Array, "M"]:
    return candidates.reputation


def uniform(key: PRNGKeyArray, candidates: Candidates, settings: Settings) -> Float[Array, "M"]:
    return jax.random.uniform(key, candidates.gain.shape, jnp.float32)


def round_robin(key: PRNGKeyArray, candidates: Candidates, settings: Settings) -> Int[Array, "M"]:
    first = candidates.round * settings.resolved("selected") % settings.clients
    return -((jnp.arange(settings.clients, dtype=jnp.int32) - first) % settings.clients)


def best_channel(
    key: PRNGKeyArray, candidates: Candidates, settings: Settings
) -> Float[Array, "M"]:
    return candidates.gain


SELECTIONS = {
    "reputation": by_reputation,
    "uniform": uniform,
    "round_robin": round_robin,
    "best_channel": best_channel,
}


def select(
    key: PRNGKeyArray,
    candidates: Candidates,
    settings: Settings,
    memory: Memory | None = None,
    flat: Bool[Array, "M"] | None = None,
) -> tuple[Int[Array, "N"], Bool[Array, "N"] | None]:
    """Return the first N clients, and which of them take part, or None if all always do.

    Ties go to the staler client, then to the lower index. Whatever their scores, `flat` clients
    come after the others. A client that scores −inf, or has no samples, never takes part.
    """
    what = f"selection {settings.selection}"
    scores = call_part("selection", SELECTIONS, settings, memory, key=key, candidates=candidates)
    scores = shaped(f"the scores of {what}", scores, candidates.gain.shape, candidates.gain.dtype)
    excluded = (scores == -jnp.inf) | (candidates.samples == 0)
    last = [excluded] if flat is None else [flat, excluded]
    order = jnp.lexsort((-candidates.staleness, -scores, *last))
    selected = order[: settings.resolved("selected")].astype(jnp.int32)
    # A run is refused if fewer than N clients have samples, so only a user's scores leave a gap.
    return selected, ~excluded[selected] if isinstance(settings.selection, Plugin) else None
