"""The clients' reputations: equations (12) to (16)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdtfl.numerics.elementary import exp
from jdtfl.settings import Settings


class History(NamedTuple):
    """The counts that the server keeps of each client.

    Attributes:
        staleness: The model staleness MS of equation (13): the rounds since the client was last
            selected, from 1.
        positive: The number of its uploads that the defence accepted, plus 1.
        negative: The number that it rejected, less what `forgiveness` has removed.
    """

    staleness: Int[Array, "M"]
    positive: Int[Array, "M"]
    negative: Float[Array, "M"]

    @classmethod
    def first(cls, clients: int) -> "History":
        """Return the start, with one positive interaction each, since (15) would be 0/0."""
        ones = jnp.ones(clients, jnp.int32)
        return cls(ones, ones, jnp.zeros(clients, jnp.float32))

    def positive_share(self) -> Float[Array, "M"]:
        """Return the degree of positive interactions, PI = I⁺ / (I⁺ + I⁻), equation (15)."""
        return 1 - self.negative / (self.positive.astype(jnp.float32) + self.negative)

    def after(
        self,
        selected: Int[Array, "N"],
        took_part: Bool[Array, "N"],
        accepted: Bool[Array, "N"],
        rejected: Bool[Array, "N"],
        forgiveness: Any,
    ) -> "History":
        """Return the counts one round later.

        By equation (13), staleness returns to 1 for a selected client, and rises by 1 for any
        other. A straggler is neither accepted nor rejected, but is no longer stale.

        Args:
            selected: The numbers of the round's clients.
            took_part: False for a place that no client took.
            accepted: Whether the defence accepted each one's upload.
            rejected: Whether it rejected the upload.
            forgiveness: The share of all negative interactions that is forgotten.
        """
        staleness = self.staleness.at[selected].multiply((~took_part).astype(jnp.int32)) + 1
        positive = self.positive.at[selected].add(accepted.astype(jnp.int32))
        remembered = self.negative * (1 - jnp.float32(forgiveness))
        return History(
            staleness, positive, remembered.at[selected].add(rejected.astype(jnp.float32))
        )


def accuracy_contribution(samples: Float[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return the Weibull model AC = ϖ1 − ϖ2·exp(−ϖ3·(D + ε)), equation (12).

    Args:
        samples: Each client's data size D.
        settings: They give ϖ1 to ϖ3 as `weibull_ceiling`, `weibull_scale` and `weibull_rate`, and ε
            as `twin_size_error`.
    """
    data_size = samples + settings.twin_size_error
    return settings.weibull_ceiling - settings.weibull_scale * exp(
        -settings.weibull_rate * data_size
    )


def reputation(history: History, samples: Int[Array, "M"], settings: Settings) -> Float[Array, "M"]:
    """Return each client's reputation Z = ξ1·AC + ξ2·MS / Σ MS + ξ3·PI, equation (16).

    The staleness is normalised over all M clients, where the paper's (14) sums over N.

    Args:
        history: The staleness and the interactions so far.
        samples: Each client's data size D.
        settings: They give ξ1 to ξ3 as `weight_accuracy`, `weight_staleness` and
            `weight_interaction`.
    """
    dtype = jnp.result_type(settings.weibull_rate)
    contribution = accuracy_contribution(samples.astype(dtype), settings)
    staleness = history.staleness.astype(dtype)
    return (
        settings.weight_accuracy * contribution
        + settings.weight_staleness * staleness / staleness.sum()
        + settings.weight_interaction * history.positive_share().astype(dtype)
    )
