"""What a run keeps of each client for its batteries and for users' policies."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdtfl.settings import Settings
from jdtfl.settings.parts import Plugin


def keeps_ledger(settings: Settings) -> bool:
    has_reader = any(isinstance(part, Plugin) for part in (settings.selection, settings.scheme))
    return has_reader or settings.battery_j is not None


class Ledger(NamedTuple):
    spent_j: Float[Array, "M"]
    cheapest_j: Float[Array, "M"]  # of the rounds that it was asked to do; inf before the first
    flat: Bool[Array, "M"]
    uploads: Int[Array, "M"]  # that reached the server
    loss: Float[Array, "M"]  # these two are of the last such upload
    update_norm: Float[Array, "M"]
    age: Int[Array, "M"]  # rounds since that upload, from 1

    @classmethod
    def first(cls, clients: int, dtype: Any) -> "Ledger":
        zeros = jnp.zeros(clients, dtype)
        counts = jnp.zeros(clients, jnp.int32)
        return cls(zeros, zeros + jnp.inf, zeros > 0, counts, zeros, zeros, counts + 1)

    def left_j(self, battery_j: Float[Array, "M"] | None) -> Float[Array, "M"]:
        return jnp.maximum((jnp.inf if battery_j is None else battery_j) - self.spent_j, 0)

    def hopefully(self, values: Float[Array, "M"]) -> Float[Array, "M"]:
        """A client that is not heard yet shows the largest value, so that it gets its turn."""
        heard = self.uploads > 0
        largest = jnp.where(heard.any(), jnp.where(heard, values, -jnp.inf).max(), 1)
        return jnp.where(heard, values, largest)

    def after_paying(
        self,
        selected: Int[Array, "N"],
        paid_j: Float[Array, "N"],
        refused_j: Float[Array, "N"],
        left_j: Float[Array, "N"],
    ) -> "Ledger":
        """One round that it cannot afford may be a deep fade. A client is flat if it could not
        have afforded any earlier one either."""
        asked_j, before_j = paid_j + refused_j, self.cheapest_j[selected]
        is_flat = (refused_j > 0) & jnp.isfinite(before_j) & (left_j < before_j)
        return self._replace(
            spent_j=self.spent_j.at[selected].add(paid_j),
            cheapest_j=self.cheapest_j.at[selected].min(jnp.where(asked_j > 0, asked_j, jnp.inf)),
            flat=self.flat.at[selected].set(self.flat[selected] | is_flat),
        )

    def after_hearing(
        self,
        selected: Int[Array, "N"],
        heard: Bool[Array, "N"],
        loss: Float[Array, "N"],
        update_norm: Float[Array, "N"],
    ) -> "Ledger":
        def renewed(old: Array, new: Array) -> Array:
            return old.at[selected].set(jnp.where(heard, new, old[selected]))

        return self._replace(
            uploads=self.uploads.at[selected].add(heard.astype(jnp.int32)),
            loss=renewed(self.loss, loss),
            update_norm=renewed(self.update_norm, update_norm),
            age=renewed(self.age, jnp.int32(0)) + 1,
        )
