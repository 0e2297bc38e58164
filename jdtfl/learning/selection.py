"""Selection policies: each gives every client a score, and the highest N take part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.settings import Settings
from jdtfl.settings.parts import shaped
from jdtfl.settings.watched import call_part


class Candidates(NamedTuple):
    """What the server knows before a round. All but `round` have shape (M,)."""

    reputation: Array
    staleness: Array  # rounds since the client was last selected, from 1
    positive_share: Array
    gain: Array  # this round's linear power gain
    samples: Array
    round: Array  # from 0


def by_reputation(key: Array, candidates: Candidates, settings: Settings) -> Array:
    return candidates.reputation


def uniform(key: Array, candidates: Candidates, settings: Settings) -> Array:
    return jax.random.uniform(key, candidates.gain.shape, jnp.float32)


def round_robin(key: Array, candidates: Candidates, settings: Settings) -> Array:
    first = candidates.round * settings.resolved("selected") % settings.clients
    return -((jnp.arange(settings.clients, dtype=jnp.int32) - first) % settings.clients)


def best_channel(key: Array, candidates: Candidates, settings: Settings) -> Array:
    return candidates.gain


SELECTIONS = {
    "reputation": by_reputation,
    "uniform": uniform,
    "round_robin": round_robin,
    "best_channel": best_channel,
}


def select(key: Array, candidates: Candidates, settings: Settings) -> Array:
    """The (N,) selected clients. Ties go to the staler one, then to the lower index."""
    what = f"selection {settings.selection}"
    scores = call_part("selection", SELECTIONS, settings, key=key, candidates=candidates)
    scores = shaped(f"the scores of {what}", scores, candidates.gain.shape, candidates.gain.dtype)
    return jnp.lexsort((-candidates.staleness, -scores))[: settings.resolved("selected")].astype(
        jnp.int32
    )
