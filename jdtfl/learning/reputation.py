"""Reputation, (12) to (16): accuracy contribution, staleness and positive interactions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdtfl.numerics.elementary import exp
from jdtfl.settings import Settings


class History(NamedTuple):
    """What the server remembers of each client. All are counts."""

    staleness: Int[Array, "M"]
    positive: Int[Array, "M"]
    negative: Float[Array, "M"]

    @classmethod
    def first(cls, clients: int) -> "History":
        # One positive interaction each, since (15) would be 0/0.
        ones = jnp.ones(clients, jnp.int32)
        return cls(ones, ones, jnp.zeros(clients, jnp.float32))

    def positive_share(self) -> Float[Array, "M"]:
        """The PI degree (15)."""
        return 1 - self.negative / (self.positive.astype(jnp.float32) + self.negative)

    def after(
        self,
        selected: Int[Array, "N"],
        took_part: Bool[Array, "N"],
        accepted: Bool[Array, "N"],
        rejected: Bool[Array, "N"],
        forgiveness: Any,
    ) -> "History":
        """One round on. A straggler is neither accepted nor rejected, but is no longer stale."""
        return History(
            self.staleness.at[selected].multiply((~took_part).astype(jnp.int32)) + 1,
            self.positive.at[selected].add(accepted.astype(jnp.int32)),
            (self.negative * (1 - jnp.float32(forgiveness)))
            .at[selected]
            .add(rejected.astype(jnp.float32)),
        )


def reputation(history: History, samples: Int[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Z of (16). Staleness is normalised over all M clients, where (14) has N."""
    dtype = jnp.result_type(settings.weibull_rate)
    data_size = samples.astype(dtype) + settings.twin_size_error
    contribution = settings.weibull_ceiling - settings.weibull_scale * exp(
        -settings.weibull_rate * data_size
    )
    staleness = history.staleness.astype(dtype)
    return (
        settings.weight_accuracy * contribution
        + settings.weight_staleness * staleness / staleness.sum()
        + settings.weight_interaction * history.positive_share().astype(dtype)
    )
