"""What attacks and defences work on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar, Shaped

from jdtfl.numerics.matrices import matmul

Update = Float[Array, "P"]  # a flat change of the global model


class Uploads(NamedTuple):
    """One round's uploads from the N selected clients."""

    updates: Float[Array, "N P"]  # local minus global parameters, flat; zero where not present
    weights: Float[Array, "N"]  # samples trained on; zero where not present
    present: Bool[Array, "N"]  # False for a straggler
    clients: Int[Array, "N"] = None  # type: ignore[assignment]  # whose rows these are

    def only(self, present: Bool[Array, "N"]) -> "Uploads":
        updates, weights = self.updates, jnp.where(present, self.weights, 0)
        return Uploads(jnp.where(present[:, None], updates, 0), weights, present, self.clients)

    def mean(self, among: Bool[Array, "N"] | None = None) -> Float[Array, "P"]:
        """The weighted average of the present updates, or those `among` them; else zero."""
        return weighted_mean(
            self.updates, self.weights if among is None else jnp.where(among, self.weights, 0)
        )


class Server(NamedTuple):
    """What a defence may use. The labels, logits and loss are those of the validation set.

    `logits` and `loss` take an update. A model's batch statistics are then the average of the
    present uploads', or of those that a second argument `among` marks.
    """

    labels: Int[Array, "V"]
    logits: Callable[..., Float[Array, "V C"]]
    loss: Callable[..., Scalar]  # the mean
    own_update: Callable[[], Update]  # from training on the validation set as a client would
    # From a label to the loss's gradient on each class's images, were they given that label.
    class_gradients: Callable[[Scalar], Float[Array, "C P"]]


def weighted_mean(updates: Float[Array, "N P"], weights: Shaped[Array, "N"]) -> Float[Array, "P"]:
    weights = weights.astype(updates.dtype)
    shares = weights / jnp.where(weights.sum() > 0, weights.sum(), 1)
    return matmul(shares, updates)


def unit_length(updates: Float[Array, "*rows P"]) -> Float[Array, "*rows P"]:
    return updates / jnp.maximum(jnp.linalg.norm(updates, axis=-1, keepdims=True), 1e-30)
