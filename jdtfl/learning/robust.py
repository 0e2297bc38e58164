"""Byzantine-robust aggregation rules. Each gives all uploads that are present the same weight."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jdtfl.learning.uploads import Server, Uploads, unit_length, weighted_mean
from jdtfl.numerics.loops import bounded_while
from jdtfl.numerics.ranking import ranked_columns
from jdtfl.settings import Settings

AcceptedAndUpdate = tuple[Bool[Array, "N"], Float[Array, "P"]]

_WEISZFELD_STEPS = 100


def _assumed_attackers(uploads: Uploads, settings: Settings) -> Scalar:
    senders = uploads.present.sum(dtype=uploads.updates.dtype)
    return jnp.ceil(settings.assumed_poisoners * senders - 1e-4).astype(jnp.int32)


def _trimmed_mean(uploads: Uploads, trimmed: Scalar) -> Float[Array, "P"]:
    """Return each coordinate's mean without its `trimmed` lowest and highest values."""
    senders = uploads.present.sum(dtype=jnp.int32)
    trimmed = jnp.clip(trimmed, 0, jnp.maximum(senders - 1, 0) // 2)
    values, rank = ranked_columns(jnp.where(uploads.present[:, None], uploads.updates, jnp.inf))
    kept = jnp.where((rank >= trimmed) & (rank < senders - trimmed), values, 0)
    return kept.sum(0) / jnp.maximum(senders - 2 * trimmed, 1).astype(values.dtype)


def median(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> AcceptedAndUpdate:
    """Aggregate by the coordinate-wise median (Yin et al., 2018)."""
    return uploads.present, _trimmed_mean(uploads, jnp.int32(len(uploads.present)))


def trimmed_mean(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> AcceptedAndUpdate:
    """Aggregate by the coordinate-wise trimmed mean (Yin et al., 2018)."""
    return uploads.present, _trimmed_mean(uploads, _assumed_attackers(uploads, settings))


def multi_krum(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> AcceptedAndUpdate:
    """Aggregate by Multi-Krum (Blanchard et al., 2017).

    With f assumed poisoners among n senders, it takes the mean of the n − f uploads that are
    nearest to their n − f − 2 neighbours. Where n is too small for that, one neighbour is used, and
    at least one upload is kept. The published guarantee needs n > 2f + 2.
    """
    updates, present = uploads.updates, uploads.present
    place = jnp.arange(len(updates), dtype=jnp.int32)
    kept = jnp.maximum(present.sum(dtype=jnp.int32) - _assumed_attackers(uploads, settings), 1)
    squares = jax.lax.map(lambda own: ((updates - own[None]) ** 2).sum(1), updates)
    squares = jnp.sort(
        jnp.where(present[None] & (place[None] != place[:, None]), squares, jnp.inf), axis=1
    )
    scores = jnp.where(place[None] < jnp.maximum(kept - 2, 1), squares, 0).sum(1)
    accepted = present & (jnp.argsort(jnp.lexsort((scores, ~present))).astype(jnp.int32) < kept)
    return accepted, weighted_mean(updates, accepted)


def geometric_median(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> AcceptedAndUpdate:
    """Aggregate by the geometric median, from smoothed Weiszfeld steps (Pillutla et al., 2022)."""
    updates, present = uploads.updates, uploads.present

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        point = state[0]
        distances = jnp.linalg.norm(updates - point[None], axis=1)
        moved = weighted_mean(updates, jnp.where(present, 1 / jnp.maximum(distances, 1e-12), 0))
        return moved, jnp.linalg.norm(moved - point) > 1e-5 * jnp.linalg.norm(moved)

    first = (weighted_mean(updates, present), jnp.array(True))
    return present, bounded_while(_WEISZFELD_STEPS, lambda state: state[1], step, first)[0]


def fltrust(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> AcceptedAndUpdate:
    """Aggregate by FLTrust (Cao et al., 2021).

    Each upload is scaled to the norm of the server's own update, and weighted by its cosine with
    that update. An upload whose cosine is not positive is rejected.
    """
    own = server.own_update()
    directions = unit_length(uploads.updates)
    trust = jnp.where(uploads.present, jnp.maximum((directions * own[None]).sum(1), 0), 0)
    return trust > 0, jnp.linalg.norm(own) * weighted_mean(directions, trust)
