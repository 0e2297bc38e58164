"""Defences: each says which uploads to accept, and may say how to combine them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdtfl.learning import robust
from jdtfl.learning.class_check import class_check
from jdtfl.learning.uploads import Server, Uploads
from jdtfl.numerics.batching import each
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import shaped
from jdtfl.settings.stateful import Memory
from jdtfl.settings.watched import call_part

# An average with larger entries rounds the honest updates away, and its loss tells nothing.
_LARGEST_JUDGED_ENTRY = 1e3


def roni(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> Bool[Array, "N"]:
    """Reject on negative influence: the validation loss of the average, with and without each.

    Without a lone upload the average is zero, which is the last global model. Huge uploads are
    rejected first, and so is the largest one for as long as a loss overflows.
    """
    count, largest = len(uploads.present), jnp.abs(uploads.updates).max(1)
    groups = ~jnp.eye(count + 1, count, dtype=bool)  # all but one, and last, all

    def judge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        judged = largest < state[0]
        losses = each(lambda among: server.loss(uploads.mean(among), among), groups & judged[None])
        accepted = judged & (losses[-1] - losses[:-1] <= settings.roni_threshold)
        next_limit = jnp.where(judged, largest, 0).max()
        return next_limit, accepted, ~jnp.isfinite(losses).all() & (next_limit > 0)

    first = (jnp.asarray(_LARGEST_JUDGED_ENTRY, largest.dtype), uploads.present, jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], judge, first)[1]


def none(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> Bool[Array, "N"]:
    return uploads.present


DEFENCES = {
    "roni": roni,
    "none": none,
    "oracle": none,  # the round itself withholds the poisoners' uploads: no defence sees the truth
    "class_check": class_check,
    "median": robust.median,
    "trimmed_mean": robust.trimmed_mean,
    "multi_krum": robust.multi_krum,
    "geometric_median": robust.geometric_median,
    "fltrust": robust.fltrust,
}


def defend(
    key: PRNGKeyArray,
    uploads: Uploads,
    server: Server,
    settings: Settings,
    memory: Memory | None = None,
) -> tuple[Bool[Array, "N"], Float[Array, "P"]]:
    """Which uploads are accepted, and the update that stands for them."""
    what = f"defence {settings.defence}"
    verdict = call_part(
        "defence", DEFENCES, settings, memory, key=key, uploads=uploads, server=server
    )
    if isinstance(verdict, tuple) and len(verdict) != 2:
        raise InputError(f"{what} must return accepted, or (accepted, update)")
    accepted, update = verdict if isinstance(verdict, tuple) else (verdict, None)
    accepted = uploads.present & shaped(
        f"what {what} accepts", accepted, uploads.present.shape, bool
    )
    if update is None:
        return accepted, uploads.mean(accepted)
    return accepted, shaped(
        f"the update of {what}", update, uploads.updates.shape[1:], uploads.updates.dtype
    )
