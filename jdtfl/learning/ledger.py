"""Each client's energy and uploads so far, for the batteries and for users' policies."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdtfl.settings import Settings
from jdtfl.settings.parts import Plugin


def keeps_ledger(settings: Settings) -> bool:
    """Return whether anything reads the ledger: a battery, or a user's policy or scheme."""
    has_reader = any(isinstance(part, Plugin) for part in (settings.selection, settings.scheme))
    return has_reader or settings.battery_j is not None


class Ledger(NamedTuple):
    """What a run keeps of each client.

    Attributes:
        spent_j: The energy that it has spent.
        cheapest_j: The energy of the cheapest round that it was asked to do, or inf before the
            first.
        flat: Whether its battery counts as depleted.
        uploads: The number of its uploads that reached the server.
        loss: The mean training loss behind the last of those.
        update_norm: The norm of that upload.
        age: The rounds since that upload, from 1.
    """

    spent_j: Float[Array, "M"]
    cheapest_j: Float[Array, "M"]
    flat: Bool[Array, "M"]
    uploads: Int[Array, "M"]
    loss: Float[Array, "M"]
    update_norm: Float[Array, "M"]
    age: Int[Array, "M"]

    @classmethod
    def first(cls, clients: int, dtype: Any) -> "Ledger":
        """Return the ledger before the first round."""
        zeros = jnp.zeros(clients, dtype)
        counts = jnp.zeros(clients, jnp.int32)
        return cls(zeros, zeros + jnp.inf, zeros > 0, counts, zeros, zeros, counts + 1)

    def left_j(self, battery_j: Float[Array, "M"] | None) -> Float[Array, "M"]:
        """Return the energy that is left in each battery, which is inf without batteries."""
        return jnp.maximum((jnp.inf if battery_j is None else battery_j) - self.spent_j, 0)

    def optimistic_fill(self, values: Float[Array, "M"]) -> Float[Array, "M"]:
        """Return `values`, with the largest of them for the clients that have not uploaded yet.

        A policy that prefers large values then tries every client.
        """
        has_uploaded = self.uploads > 0
        largest = jnp.where(has_uploaded.any(), jnp.where(has_uploaded, values, -jnp.inf).max(), 1)
        return jnp.where(has_uploaded, values, largest)

    def with_energy(
        self,
        selected: Int[Array, "N"],
        paid_j: Float[Array, "N"],
        refused_j: Float[Array, "N"],
        left_j: Float[Array, "N"],
    ) -> "Ledger":
        """Return the ledger after a round's energy is spent.

        One round that a client cannot afford may be a deep fade. Its battery counts as depleted
        only if it could not have afforded any earlier round either.

        Args:
            selected: The numbers of the round's clients.
            paid_j: The energy that each spent.
            refused_j: What the round would have cost a client that sat it out, and else 0.
            left_j: The energy that each had left before the round.
        """
        asked_j, before_j = paid_j + refused_j, self.cheapest_j[selected]
        is_depleted = (refused_j > 0) & jnp.isfinite(before_j) & (left_j < before_j)
        return self._replace(
            spent_j=self.spent_j.at[selected].add(paid_j),
            cheapest_j=self.cheapest_j.at[selected].min(jnp.where(asked_j > 0, asked_j, jnp.inf)),
            flat=self.flat.at[selected].set(self.flat[selected] | is_depleted),
        )

    def with_uploads(
        self,
        selected: Int[Array, "N"],
        has_uploaded: Bool[Array, "N"],
        loss: Float[Array, "N"],
        update_norm: Float[Array, "N"],
    ) -> "Ledger":
        """Return the ledger after the `selected` clients' uploads, of which some arrived."""

        def updated(old: Array, new: Array) -> Array:
            return old.at[selected].set(jnp.where(has_uploaded, new, old[selected]))

        return self._replace(
            uploads=self.uploads.at[selected].add(has_uploaded.astype(jnp.int32)),
            loss=updated(self.loss, loss),
            update_norm=updated(self.update_norm, update_norm),
            age=updated(self.age, jnp.int32(0)) + 1,
        )
