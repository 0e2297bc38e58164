"""Time-division multiple access (TDMA)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.clients import Clients
from jdtfl.game.uplinks.base import MinimumResources, Uplink
from jdtfl.numerics.matrices import matvec
from jdtfl.numerics.ranking import descending_rank
from jdtfl.settings import Settings


class Tdma(Uplink):
    """Clients send one after another on the whole band, and each may compute until its slot.

    Unless an order is given, they go in the order in which they can be ready, which serves every
    cell that any order serves. Of clients that tie, the stronger goes first.
    """

    name = "tdma"
    has_time_slots = True

    @classmethod
    def equal_division(cls, settings: Settings) -> tuple[int, int]:
        """Return one band, and a time slot for each client."""
        return 1, settings.selected

    def _is_no_earlier(self, clients: Clients) -> Bool[Array, "N N"]:
        """Return whether client j's time slot is client n's or a later one."""
        ready_s = clients.fastest_compute_s
        index = jnp.arange(len(ready_s))
        follows = index[None] >= index[:, None]
        if self.has_given_order:
            return follows
        return jnp.where(
            follows, ready_s[None] >= ready_s[:, None], ready_s[None] > ready_s[:, None]
        )

    def slot_order(self, clients: Clients) -> Float[Array, "N N"]:
        """Return 1 where client j's time slot is client n's or a later one, and else 0."""
        return (self._is_no_earlier(clients) & clients.uploading[:, None]).astype(
            clients.snr_per_w.dtype
        )

    def decoding_rank(self, clients: Clients) -> Int[Array, "N"]:
        """Return the number of each client's time slot. Clients without one go last."""
        slots_left = self._is_no_earlier(clients).sum(1, dtype=jnp.float32)
        return descending_rank(slots_left + 1, clients.uploading)

    def airtime_s(self, clients: Clients, upload_s: Float[Array, "N"]) -> Float[Array, "N"]:
        """Return the length of each client's slot and all later ones."""
        return matvec(self.slot_order(clients), upload_s)

    def upload_starts_s(
        self, clients: Clients, ready_s: Float[Array, "N"], upload_s: Float[Array, "N"]
    ) -> Float[Array, "N"]:
        """Return when each slot starts: once its client is ready and earlier slots are over."""
        not_later = self.slot_order(clients).T
        earlier = not_later * (1 - jnp.eye(len(not_later), dtype=not_later.dtype))
        earlier_slots_s = matvec(earlier, upload_s)
        # Client n cannot start before client j is ready and the slots from j's up to n's are over.
        between_s = earlier_slots_s[:, None] - earlier_slots_s[None]
        return jnp.where(not_later > 0, ready_s[None] + between_s, 0).max(1)

    def minimum_resources(
        self, clients: Clients, senders: Bool[Array, "N"], window_s: Float[Array, "N"]
    ) -> tuple[Scalar, MinimumResources]:
        """Return whether the slots fit at maximum power, and each client's minimum power."""
        upload_s = jnp.where(senders, self.upload_times_s(clients, clients.power_max_w, None), 0)
        is_in_time = self.airtime_s(clients, upload_s) <= window_s
        minimum = MinimumResources(self.interference_free_power_w(clients, window_s))
        return (~senders | is_in_time).all(), minimum
