"""What attacks and defences work on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Uploads(NamedTuple):
    """One round's uploads from the N selected clients."""

    updates: Array  # (N, P) local minus global parameters, flat; zero where not present
    weights: Array  # (N,) samples trained on; zero where not present
    present: Array  # (N,) False for a straggler

    def mean(self, among: Array | None = None) -> Array:
        """The (P,) weighted average of the present updates, or those `among` them; else zero."""
        return weighted_mean(
            self.updates, self.weights if among is None else jnp.where(among, self.weights, 0)
        )


class Server(NamedTuple):
    """What a defence may use. `update` is a flat (P,) change of the global model."""

    labels: Array  # (V,) of the validation set
    logits: Callable[[Array], Array]  # update → (V, classes) on the validation set
    loss: Callable[[Array], Array]  # update → mean loss on the validation set
    own_update: Callable[[], Array]  # from training on the validation set as a client would
    # label → (classes, P): the loss's gradient on each class's images, were they given that label
    class_gradients: Callable[[Array], Array]


def weighted_mean(updates: Array, weights: Array) -> Array:
    weights = weights.astype(updates.dtype)
    shares = weights / jnp.where(weights.sum() > 0, weights.sum(), 1)
    return jnp.matmul(shares, updates, precision="highest")
