"""Defences: each says which uploads to accept, and may say how to combine them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdtfl.learning import robust
from jdtfl.learning.class_check import class_check
from jdtfl.learning.uploads import Server, Uploads
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import call_remembering, chosen, shaped
from jdtfl.settings.stateful import Memory, Stateful
from jdtfl.settings.watched import shown_to

# An average with larger entries rounds the honest updates away, and its loss tells nothing.
_LARGEST_JUDGED_ENTRY = 1e3


@dataclasses.dataclass(frozen=True)
class Defence:
    """A defence with its options. A plain function stands for `judge`.

    Attributes:
        judge: (key, uploads, server, settings) → `accepted`, or `(accepted, update)`. It may be
            `Stateful`.
        sees_twin: whether the twin's update is a last row of the uploads. Otherwise the twin
            trains afterwards, without the rejected clients' samples, and is averaged in.
    """

    judge: Callable[..., Any] | Stateful
    sees_twin: bool = False

    def __call__(
        self,
        key: PRNGKeyArray,
        uploads: Uploads,
        server: Server,
        settings: Settings,
        memory: Memory | None = None,
    ) -> tuple[Bool[Array, "N"], Float[Array, "P"] | None]:
        """Return the accepted uploads, and the update if that is not their weighted mean."""
        what, shown = f"defence {settings.defence}", shown_to(settings.defence, settings)
        arguments = {"key": key, "uploads": uploads, "server": server, "settings": shown}
        verdict = call_remembering(memory, "defence", what, self.judge, **arguments)
        if isinstance(verdict, tuple) and len(verdict) != 2:
            raise InputError(f"{what} must return accepted, or (accepted, update)")
        accepted, update = verdict if isinstance(verdict, tuple) else (verdict, None)
        accepted = shaped(f"what {what} accepts", accepted, uploads.present.shape, bool)
        if update is not None:
            rows = uploads.updates
            update = shaped(f"the update of {what}", update, rows.shape[1:], rows.dtype)
        return uploads.present & accepted, update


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
        losses = jax.lax.map(
            lambda among: server.loss(uploads.mean(among), among), groups & judged[None]
        )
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
    "multi_krum": robust.multi_krum,
    "fltrust": robust.fltrust,
    # These reject nobody, so a poisoner's labels reach the twin, which must pass the rule too.
    "median": Defence(robust.median, sees_twin=True),
    "trimmed_mean": Defence(robust.trimmed_mean, sees_twin=True),
    "geometric_median": Defence(robust.geometric_median, sees_twin=True),
}


def defence_of(settings: Settings) -> Defence:
    defence = chosen(settings.defence, DEFENCES)
    return defence if isinstance(defence, Defence) else Defence(defence)
