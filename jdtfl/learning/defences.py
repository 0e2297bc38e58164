"""Defences: each says which uploads to accept, and may say how to combine them."""

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.learning import robust
from jdtfl.learning.class_check import class_check
from jdtfl.learning.uploads import Server, Uploads
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import call, chosen, shaped


def roni(key: Array, uploads: Uploads, server: Server, settings: Settings) -> Array:
    """Reject on negative influence: the validation loss of the average, with and without each.

    Without a lone upload the average is zero, which is the last global model.
    """
    count = len(uploads.present)
    groups = ~jnp.eye(count + 1, count, dtype=bool)  # all but one, and last, all
    losses = jax.lax.map(lambda among: server.loss(uploads.mean(among)), groups)
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    return losses[-1] - losses[:-1] <= settings.roni_threshold


def none(key: Array, uploads: Uploads, server: Server, settings: Settings) -> Array:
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


def defend(key: Array, uploads: Uploads, server: Server, settings: Settings) -> tuple[Array, Array]:
    """Which uploads are accepted, shape (N,), and the (P,) update that stands for them."""
    what = f"defence {settings.defence}"
    verdict = call(
        what,
        chosen(settings.defence, DEFENCES),
        key=key,
        uploads=uploads,
        server=server,
        settings=settings,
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
