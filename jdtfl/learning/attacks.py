"""What poisoners do to their labels and to their uploads."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jdtfl.learning.uploads import Uploads, weighted_mean
from jdtfl.settings import Settings
from jdtfl.settings.parts import call_remembering, chosen, observed_call, shaped
from jdtfl.settings.stateful import Memory, Stateful
from jdtfl.settings.watched import shown_to


@dataclasses.dataclass(frozen=True)
class Attack:
    """Either or both of a poisoner's two means. A plain function stands for `craft`.

    Attributes:
        craft: (key, uploads, poisoned, settings) → (N, P) updates, of which the poisoners' rows
            are sent. It sees the honest uploads too, and may be `Stateful`.
        relabel: (labels, classes) → the labels that a poisoner trains on and gives its twin.
    """

    craft: Callable[..., Array] | Stateful | None = None
    relabel: Callable[[Array, int], Array] | None = None

    def __call__(
        self,
        key: PRNGKeyArray,
        uploads: Uploads,
        poisoned: Bool[Array, "N"],
        settings: Settings,
        memory: Memory | None = None,
    ) -> Float[Array, "N P"]:
        if self.craft is None:
            return uploads.updates
        what, shown = f"attack {settings.attack}", shown_to(settings.attack, settings)
        arguments = {"key": key, "uploads": uploads, "poisoned": poisoned, "settings": shown}
        sent = call_remembering(memory, "attack", what, self.craft, **arguments)
        sent = shaped(f"the updates of {what}", sent, uploads.updates.shape, uploads.updates.dtype)
        return jnp.where((poisoned & uploads.present)[:, None], sent, uploads.updates)

    def labels(
        self, labels: Int[Array, "S"], poisoned: Bool[ArrayLike, "*#each"], classes: int
    ) -> Int[Array, "S"]:
        if self.relabel is None:
            return labels
        changed = observed_call("an attack's relabel", self.relabel, labels=labels, classes=classes)
        changed = shaped("the labels of an attack", changed, labels.shape, labels.dtype)
        return jnp.where(poisoned, jnp.clip(changed, 0, classes - 1), labels)


def _observed(uploads: Uploads, poisoned: Bool[Array, "N"]) -> Bool[Array, "N"]:
    """Whom the attackers imitate: the honest senders, or failing those, their own true selves."""
    honest = uploads.present & ~poisoned
    return jnp.where(honest.any(), honest, uploads.present)


def sign_flip(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    return -settings.attack_scale * uploads.updates


def gaussian(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    return settings.attack_scale * jax.random.normal(
        key, uploads.updates.shape, uploads.updates.dtype
    )


def alie(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    """A Little Is Enough (Baruch et al., 2019): μ − z·σ, with z = Φ⁻¹((n − s)/n).

    s = ⌊n/2 + 1⌋ − m honest uploads must lie beyond it. With a majority, s = 1 keeps z finite.
    This is the z of the arXiv version. NeurIPS's has (n − m − s)/(n − m), which is smaller.
    """
    observed, dtype = _observed(uploads, poisoned), uploads.updates.dtype
    mean = weighted_mean(uploads.updates, observed)
    deviation = jnp.sqrt(weighted_mean((uploads.updates - mean[None]) ** 2, observed))
    senders = jnp.maximum(uploads.present.sum(dtype=dtype), 2)
    supporters = jnp.clip(
        senders // 2 + 1 - (poisoned & uploads.present).sum(dtype=dtype), 1, senders - 1
    )
    z = settings.attack_scale * special.ndtri(1 - supporters / senders)
    return jnp.broadcast_to(mean - z * deviation, uploads.updates.shape)


def ipm(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    """Inner-product manipulation (Xie et al., 2019): −ε times the honest mean."""
    mean = weighted_mean(uploads.updates, _observed(uploads, poisoned))
    return jnp.broadcast_to(-settings.attack_scale * mean, uploads.updates.shape)


ATTACKS = {
    "label_flip": Attack(relabel=lambda labels, classes: classes - 1 - labels),
    "sign_flip": sign_flip,
    "gaussian": gaussian,
    "alie": alie,
    "ipm": ipm,
}


def attack_of(settings: Settings) -> Attack:
    attack = chosen(settings.attack, ATTACKS)
    return attack if isinstance(attack, Attack) else Attack(attack)
