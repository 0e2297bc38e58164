"""What the game asks of an uplink: its bands, its interference, its timing and its feasibility."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.clients import Clients, ClientValue
from jdtfl.numerics.batching import scan_clients
from jdtfl.numerics.matrices import least_fixed_point, matvec
from jdtfl.radio.rates import received_power, required_sinr, shannon_rate_bps, upload_time_s
from jdtfl.settings import Settings


class MinimumResources(NamedTuple):
    """Lower bounds that every feasible allocation meets.

    Attributes:
        power_w: Each client's minimum transmit power.
        band_share: Its minimum share of the band, if the uplink allocates bandwidth.
    """

    power_w: Float[Array, "N"]
    band_share: Float[Array, "N"] | None = None


@dataclasses.dataclass(frozen=True)
class Uplink:
    """The uplink of one cell, as a pytree.

    The methods here describe orthogonal access: each client has a band to itself, and sends as soon
    as it has computed. A subclass overrides what differs. Clients are in decoding order, and
    received powers are in units of the noise power.

    Attributes:
        name: Its name as the `access` of a `Scheme`.
        uses_sic: Whether clients send on one band at one time, and the server separates them by
            successive interference cancellation (SIC).
        is_analogue: Whether the server hears only the sum of the clients' symbols.
        has_subchannels: Whether clients share the sub-channels of the setting `subchannels`.
        allocates_bandwidth: Whether each client's share of the band is a decision variable.
        has_time_slots: Whether clients wait for one another's uploads.
        band_share: The share of the whole band that the noise power and `unit_upload_s` are for.
        unit_upload_s: The upload time d·ln 2 / B at a spectral efficiency of 1, or None if each
            client has its own.
        sic_residual: The share of a signal's power that remains after SIC, or None if SIC is
            perfect.
        coupling: The interference at client n for each watt from client j, or None. It replaces the
            SIC rule.
        has_given_order: Whether any time slots follow the order of the clients.
    """

    name: ClassVar[str]
    uses_sic: ClassVar[bool] = False
    is_analogue: ClassVar[bool] = False
    has_subchannels: ClassVar[bool] = False
    allocates_bandwidth: ClassVar[bool] = False
    has_time_slots: ClassVar[bool] = False

    band_share: Scalar
    unit_upload_s: Scalar | None
    sic_residual: Any
    coupling: Float[Array, "N N"] | None
    has_given_order: bool = dataclasses.field(default=False, metadata={"static": True})

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls)

    @classmethod
    def needs_optimal_solver(cls) -> bool:
        """Return whether clients compete for bandwidth or time, which Algorithm 2 cannot share."""
        return cls.allocates_bandwidth or cls.has_time_slots

    @classmethod
    def has_order(cls, coupled: bool = False) -> bool:
        """Return whether the clients' order matters, for time slots or for SIC unless `coupled`."""
        return cls.has_time_slots or (cls.uses_sic and not coupled)

    @property
    def is_sequential(self) -> bool:
        """Whether no client's upload depends on a client that is decoded before it.

        The clients can then be solved one at a time, from the last decoded to the first.
        """
        is_plain = self.sic_residual is None and self.coupling is None
        return is_plain and not self.needs_optimal_solver()

    # Bands

    @classmethod
    def subchannel_count(cls, settings: Settings) -> int:
        """Return the number of sub-channels that clients are assigned to."""
        return settings.subchannels if cls.has_subchannels else 1

    @classmethod
    def band_count(cls, cell: CellArrays, settings: Settings, dtype: Any) -> Scalar:
        """Return the number of equal bands that the total bandwidth is divided into."""
        return jnp.asarray(cls.subchannel_count(settings), dtype)

    @classmethod
    def equal_division(cls, settings: Settings) -> tuple[int, int]:
        """Return the numbers of bands and of time slots, if all N clients get equal shares."""
        return settings.selected, 1

    def band_shares(self, clients: Clients, chosen: Float[Array, "N"] | None) -> Float[Array, "N"]:
        """Return the share of the total bandwidth that each client sends on.

        `chosen` are a scheme's shares, which count only if the uplink allocates bandwidth.
        """
        return jnp.where(clients.uploading, self.band_share, 0)

    def unit_upload_s_of(self, clients: Clients) -> Any:
        """Return d·ln 2 / B, as one number or as each client's own."""
        return clients.unit_upload_s if self.unit_upload_s is None else self.unit_upload_s

    # Interference

    @classmethod
    def interfering_pairs(cls, cell: CellArrays, settings: Settings) -> Bool[Array, "N N"]:
        """Return which pairs of clients send on one band at one time."""
        return jnp.eye(len(cell.gain), dtype=bool)

    def interference_matrix(self, clients: Clients) -> Float[Array, "N N"]:
        """Return the interference at client n for each watt that client j sends."""
        if self.coupling is not None:
            return self.coupling
        return jnp.zeros((len(clients.uploading),) * 2, self.band_share.dtype)

    def self_interference_per_w(self) -> Float[Array, "N"] | None:
        """Return the diagonal of the coupling, if there is one."""
        return None if self.coupling is None else jnp.diagonal(self.coupling)

    def interference(self, clients: Clients, power_w: Float[Array, "N"]) -> Float[Array, "N"]:
        """Return the noise plus interference that each client is decoded under."""
        if self.coupling is None:
            return jnp.ones_like(power_w)
        return 1 + matvec(self.coupling, clients.if_uploading(power_w, 0))

    def next_interference(self, interference: Scalar, client: Clients, power_w: Scalar) -> Scalar:
        """Return the noise plus interference of the client that is decoded just before `client`.

        This is one step of `interference`, for an uplink that `is_sequential`.
        """
        return interference

    def sinr(
        self, clients: Clients, power_w: Float[Array, "N"], band_share: Float[Array, "N"] | None
    ) -> Float[Array, "N"]:
        """Return each client's linear SINR. That of a client that does not upload is arbitrary."""
        power_w = clients.if_uploading(power_w, 1)
        return received_power(power_w, clients.snr_per_w) / self.interference(clients, power_w)

    # Timing

    def upload_time_s(self, clients: Clients, sinr: ClientValue) -> ClientValue:
        """Return the upload time (10) at this SINR, which is 0 for a client without an upload."""
        return clients.if_uploading(upload_time_s(sinr, self.unit_upload_s_of(clients)), 0)

    def rate_bps(self, sinr: Float[Array, "N"], band_hz: Float[Array, "N"]) -> Float[Array, "N"]:
        """Return the rates while sending, equation (9), before any back-off from capacity."""
        return shannon_rate_bps(sinr, band_hz)

    def upload_times_s(
        self, clients: Clients, power_w: Float[Array, "N"], band_share: Float[Array, "N"] | None
    ) -> Float[Array, "N"]:
        """Return each client's upload time (10), which is 0 if it does not upload."""
        return self.upload_time_s(clients, self.sinr(clients, power_w, band_share))

    def slot_order(self, clients: Clients) -> Float[Array, "N N"] | None:
        """Return 1 where client j's time slot is client n's or a later one, if there are slots."""
        return None

    def decoding_rank(self, clients: Clients) -> Int[Array, "N"]:
        """Return each client's place in the order of SIC or of the time slots."""
        return jnp.arange(len(clients.uploading), dtype=jnp.int32)

    def airtime_s(self, clients: Clients, upload_s: Float[Array, "N"]) -> Float[Array, "N"]:
        """Return how long before the end of the round each client must have computed."""
        return upload_s

    def upload_starts_s(
        self, clients: Clients, ready_s: Float[Array, "N"], upload_s: Float[Array, "N"]
    ) -> Float[Array, "N"]:
        """Return when each upload starts, if the clients are ready to send at `ready_s`."""
        return ready_s

    # Feasibility

    def minimum_resources(
        self, clients: Clients, senders: Bool[Array, "N"], window_s: Float[Array, "N"]
    ) -> tuple[Scalar, MinimumResources]:
        """Return whether some clients can all upload in time, and what they need at least.

        Args:
            clients: All clients.
            senders: A mask of those that must upload.
            window_s: The time that each has for its upload.
        """
        target_sinr = required_sinr(window_s, self.unit_upload_s_of(clients))
        if self.is_sequential:
            admitted, power_w = self._admit_in_sequence(clients, senders, target_sinr)
            return (admitted == senders).all(), MinimumResources(power_w)
        is_feasible, power_w = self.power_control(clients, senders, target_sinr)
        return is_feasible, MinimumResources(power_w)

    def admit(
        self, clients: Clients, candidates: Bool[Array, "N"], window_s: Float[Array, "N"]
    ) -> Bool[Array, "N"]:
        """Admit the candidates one at a time, each only if it fits beside those before it.

        The order is from the last decoded client to the first, or with time slots the reverse.
        """
        if self.is_sequential:
            target_sinr = required_sinr(window_s, self.unit_upload_s_of(clients))
            return self._admit_in_sequence(clients, candidates, target_sinr)[0]

        def consider(admitted: Array, client: Array) -> tuple[Array, None]:
            with_client = admitted.at[client].set(candidates[client])
            is_feasible, _ = self.minimum_resources(clients, with_client, window_s)
            return jnp.where(is_feasible, with_client, admitted), None

        order, nobody = jnp.arange(len(candidates)), jnp.zeros_like(candidates)
        return jax.lax.scan(consider, nobody, order, reverse=not self.has_time_slots)[0]

    def power_control(
        self, clients: Clients, senders: Bool[Array, "N"], target_sinr: Float[Array, "N"]
    ) -> tuple[Scalar, Float[Array, "N"]]:
        """Return whether all `senders` can reach their target SINRs, and their minimum powers."""
        # Powers are in units of p_max here, so a power above 1 is out of reach.
        max_received = received_power(clients.power_max_w, clients.snr_per_w)
        against_noise = jnp.where(senders, target_sinr / max_received, 0)
        max_w = jnp.where(senders, clients.power_max_w, 0)
        loop_gains = against_noise[:, None] * (self.interference_matrix(clients) * max_w[None])
        minimum = jnp.where(senders, clients.power_min_w / clients.power_max_w, 0)
        power = least_fixed_point(loop_gains, against_noise, minimum)
        is_feasible = (power <= 1 + 4 * jnp.finfo(power.dtype).eps).all()
        return is_feasible, jnp.where(is_feasible, power, 1) * clients.power_max_w

    def interference_free_power_w(
        self, clients: Clients, window_s: Float[Array, "N"]
    ) -> Float[Array, "N"]:
        """Return the power that uploads within `window_s`, against the noise alone."""
        return required_sinr(window_s, self.unit_upload_s_of(clients)) / clients.snr_per_w

    def _admit_in_sequence(
        self, clients: Clients, candidates: Bool[Array, "N"], target_sinr: Float[Array, "N"]
    ) -> tuple[Bool[Array, "N"], Float[Array, "N"]]:
        """Return who is admitted, from the last decoded on, and the power that each needs."""

        def admit(interference: Array, step: tuple[Clients, Array, Array]) -> tuple[Array, tuple]:
            client, is_candidate, sinr = step
            power_w = jnp.maximum(sinr * interference / client.snr_per_w, client.power_min_w)
            is_admitted = is_candidate & (power_w <= client.power_max_w)
            sent_w = jnp.where(is_admitted, power_w, 0)
            return self.next_interference(interference, client, sent_w), (is_admitted, power_w)

        noise = jnp.ones_like(self.band_share)
        return scan_clients(admit, noise, (clients, candidates, target_sinr), reverse=True)[1]
