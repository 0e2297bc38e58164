"""Poisoning attacks: what poisoners do to their labels and to their uploads."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jdtfl.learning.uploads import Uploads, weighted_mean
from jdtfl.settings import Settings
from jdtfl.settings.parts import call_with_memory, checked_array, fingerprinted_call, resolve_part
from jdtfl.settings.stateful import Memory, Stateful
from jdtfl.settings.tracked_settings import tracked_for


@dataclasses.dataclass(frozen=True)
class Attack:
    """Your own poisoning attack, on the labels, the uploads or both.

    Pass it as the setting `attack`. A plain function stands for `Attack(craft=function)`.

    Attributes:
        craft: A function `(key, uploads, poisoned, settings)` that returns updates of shape (N, P).
            The rows of the poisoners, which the mask `poisoned` marks, are sent in place of their
            true ones. It sees the honest uploads too, and may be `Stateful`.
        relabel: A function `(labels, classes)` that returns the labels that a poisoner trains on,
            and gives to its twin. `classes` is their number.

    Example:
        >>> shift_labels = Attack(relabel=lambda labels, classes: (labels + 1) % classes)
        >>> settings = Settings(attack=shift_labels, poisoners=0.3)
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
        """Return the updates that are sent, with crafted ones in the poisoners' rows."""
        if self.craft is None:
            return uploads.updates
        what, tracked = f"attack {settings.attack}", tracked_for(settings.attack, settings)
        arguments = {"key": key, "uploads": uploads, "poisoned": poisoned, "settings": tracked}
        sent = call_with_memory(memory, "attack", what, self.craft, **arguments)
        sent = checked_array(
            f"the updates of {what}", sent, uploads.updates.shape, uploads.updates.dtype
        )
        return jnp.where((poisoned & uploads.present)[:, None], sent, uploads.updates)

    def labels(
        self, labels: Int[Array, "S"], poisoned: Bool[ArrayLike, "*#each"], classes: int
    ) -> Int[Array, "S"]:
        """Return the labels to train on, which are changed where the sample is `poisoned`."""
        if self.relabel is None:
            return labels
        changed = fingerprinted_call(
            "an attack's relabel", self.relabel, labels=labels, classes=classes
        )
        changed = checked_array("the labels of an attack", changed, labels.shape, labels.dtype)
        return jnp.where(poisoned, jnp.clip(changed, 0, classes - 1), labels)


def _reference_uploads(uploads: Uploads, poisoned: Bool[Array, "N"]) -> Bool[Array, "N"]:
    """Return the uploads that attackers imitate: the honest ones, or failing those their own."""
    honest = uploads.present & ~poisoned
    return jnp.where(honest.any(), honest, uploads.present)


def sign_flip(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    """Return −s times each update, where s is `attack_scale`."""
    return -settings.attack_scale * uploads.updates


def gaussian(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    """Return Gaussian noise whose standard deviation is `attack_scale`."""
    return settings.attack_scale * jax.random.normal(
        key, uploads.updates.shape, uploads.updates.dtype
    )


def alie(
    key: PRNGKeyArray, uploads: Uploads, poisoned: Bool[Array, "N"], settings: Settings
) -> Float[Array, "N P"]:
    """Return the attack "A Little Is Enough" (Baruch et al., 2019): μ − z·σ of the honest updates.

    With m poisoners among n senders, s = ⌊n/2 + 1⌋ − m honest uploads must lie further out, so z =
    Φ⁻¹((n − s)/n). If poisoners are a majority, s = 1 keeps z finite. This is the z of the arXiv
    version. The NeurIPS version has (n − m − s)/(n − m), which is smaller.
    """
    observed, dtype = _reference_uploads(uploads, poisoned), uploads.updates.dtype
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
    """Return inner-product manipulation (Xie et al., 2019): −ε times the honest mean."""
    mean = weighted_mean(uploads.updates, _reference_uploads(uploads, poisoned))
    return jnp.broadcast_to(-settings.attack_scale * mean, uploads.updates.shape)


ATTACKS = {
    "label_flip": Attack(relabel=lambda labels, classes: classes - 1 - labels),
    "sign_flip": sign_flip,
    "gaussian": gaussian,
    "alie": alie,
    "ipm": ipm,
}


def attack_of(settings: Settings) -> Attack:
    """Return the built-in or user's attack that `settings.attack` chooses."""
    attack = resolve_part(settings.attack, ATTACKS)
    return attack if isinstance(attack, Attack) else Attack(attack)
