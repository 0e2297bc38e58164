"""Defences against poisoning, which accept or reject uploads, and may aggregate them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jdtfl.learning import robust
from jdtfl.learning.uploads import Server, Uploads, unit_length
from jdtfl.numerics.matrices import looped_cholesky_solver, matmul
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import call_with_memory, checked_array, resolve_part
from jdtfl.settings.stateful import Memory, Stateful
from jdtfl.settings.tracked_settings import tracked_for

# In a mean with larger entries the honest updates are lost to rounding, so its loss says nothing.
_LARGEST_JUDGED_ENTRY = 1e3

# The gradients of similar classes are nearly parallel. This keeps their fit from chasing noise.
_RIDGE = 0.03


@dataclasses.dataclass(frozen=True)
class Defence:
    """Your own defence or robust aggregation rule.

    Pass it as the setting `defence`. A plain function stands for `Defence(function)`.

    Attributes:
        judge: A function `(key, uploads, server, settings)` that returns the mask `accepted` of
            shape (N,), or `(accepted, update)` with an aggregate of shape (P,). Without an update,
            the accepted uploads are averaged by their numbers of samples. It may be `Stateful`.
        sees_twin: Whether the twin's update is a further row of the uploads, as a rule that rejects
            nobody needs. Otherwise the twin trains afterwards, without the rejected clients'
            samples, and is averaged in.

    Example:
        >>> def clipped_mean(key, uploads, server, settings):
        ...     clipped = uploads._replace(updates=jnp.clip(uploads.updates, -0.1, 0.1))
        ...     return uploads.present, clipped.mean()
        >>> settings = Settings(defence=Defence(clipped_mean, sees_twin=True))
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
        what, tracked = f"defence {settings.defence}", tracked_for(settings.defence, settings)
        arguments = {"key": key, "uploads": uploads, "server": server, "settings": tracked}
        verdict = call_with_memory(memory, "defence", what, self.judge, **arguments)
        if isinstance(verdict, tuple) and len(verdict) != 2:
            raise InputError(f"{what} must return accepted, or (accepted, update)")
        accepted, update = verdict if isinstance(verdict, tuple) else (verdict, None)
        accepted = checked_array(f"what {what} accepts", accepted, uploads.present.shape, bool)
        if update is not None:
            rows = uploads.updates
            update = checked_array(f"the update of {what}", update, rows.shape[1:], rows.dtype)
        return uploads.present & accepted, update


def roni(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> Bool[Array, "N"]:
    """Accept the uploads that pass RONI (reject on negative influence), the paper's defence.

    An upload is rejected if the validation loss of the mean update exceeds that of the mean without
    it by more than `roni_threshold`. Without a lone upload the mean is zero, which is the last
    global model. Huge uploads are rejected first, and so is the largest one for as long as a loss
    overflows.
    """
    count = len(uploads.present)
    largest_entry = jnp.abs(uploads.updates).max(1)
    # Row n of these masks leaves out upload n, and the last row leaves out none.
    subsets = ~jnp.eye(count + 1, count, dtype=bool)

    def judge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        limit, _, _ = state
        is_judged = largest_entry < limit
        losses = jax.lax.map(
            lambda among: server.loss(uploads.mean(among), among), subsets & is_judged[None]
        )
        accepted = is_judged & (losses[-1] - losses[:-1] <= settings.roni_threshold)
        next_limit = jnp.where(is_judged, largest_entry, 0).max()
        must_repeat = ~jnp.isfinite(losses).all() & (next_limit > 0)
        return next_limit, accepted, must_repeat

    first = (
        jnp.asarray(_LARGEST_JUDGED_ENTRY, largest_entry.dtype),
        uploads.present,
        jnp.array(True),
    )
    _, accepted, _ = jax.lax.while_loop(lambda state: state[2], judge, first)
    return accepted


def mislabelling(
    update: Float[Array, "P"], logits_before: Float[Array, "V C"], server: Server
) -> Scalar:
    """Return by how much another class's images explain `update` better than its label's own.

    The label is the one whose logit rises most. Ridge regression fits the update with the descent
    directions that each class's validation images would give under that label.
    """
    label = (server.logits(update) - logits_before).mean(0).argmax()
    directions = -unit_length(server.class_gradients(label))
    classes = jnp.arange(len(directions), dtype=label.dtype)
    identity = jnp.eye(len(classes), dtype=update.dtype)
    solve = looped_cholesky_solver(matmul(directions, directions.T) + _RIDGE * identity)
    shares = solve(matmul(directions, unit_length(update)))
    return jnp.where(classes == label, -jnp.inf, shares).max() - shares[label]


def class_check(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> Bool[Array, "N"]:
    """Accept the uploads whose `mislabelling` is at most `class_check_threshold`.

    RONI asks whether an upload helps on all classes, which an honest client with one label does
    not. This asks whether the label that an upload teaches most was learnt from that label's own
    images, so it suits non-IID data.
    """
    before = server.logits(jnp.zeros_like(uploads.updates[0]))
    scores = jax.lax.map(lambda update: mislabelling(update, before, server), uploads.updates)
    return scores <= settings.class_check_threshold


def none(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> Bool[Array, "N"]:
    """Accept every upload that is present."""
    return uploads.present


DEFENCES = {
    "roni": roni,
    "none": none,
    # The round itself withholds the poisoners' uploads, so no defence sees who they are.
    "oracle": none,
    "class_check": class_check,
    "multi_krum": robust.multi_krum,
    "fltrust": robust.fltrust,
    # These reject nobody, so a poisoner's labels reach the twin, which must pass the rule too.
    "median": Defence(robust.median, sees_twin=True),
    "trimmed_mean": Defence(robust.trimmed_mean, sees_twin=True),
    "geometric_median": Defence(robust.geometric_median, sees_twin=True),
}


def defence_of(settings: Settings) -> Defence:
    """Return the built-in or user's defence that `settings.defence` chooses."""
    defence = resolve_part(settings.defence, DEFENCES)
    return defence if isinstance(defence, Defence) else Defence(defence)
