"""A cell and its settings in the solvers' units: gigacycles, gigahertz and noise powers.

In hertz and watts the squares and cubes of these numbers leave the range of float32.
"""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.numerics.batching import sums_before
from jdtfl.numerics.matrices import times
from jdtfl.radio.rates import noise_powers_per_w, upload_time_s
from jdtfl.settings import Settings
from jdtfl.settings.spec import ROUNDING

GIGA = 1e9
Access = Literal["noma", "oma", "tdma", "fdma"]
Each = Float[Array, "N"] | Scalar

_MIN_SNR_PER_W = 1e-18
_MIN_SHARE = 1e-9


class Clients(NamedTuple):
    """Per-client data, first decoded first. In `along_clients` it is one client's."""

    uploading: Bool[Array, "N"] | Scalar
    snr_per_w: Each
    gigacycles: Each  # c·D; zero unless uploading
    fixed_twin_gigacycles: Each  # twin work that no choice removes: c·ε, and a straggler's twin
    power_min_w: Each
    power_max_w: Each
    freq_min_ghz: Each
    freq_max_ghz: Each
    ratio_max: Each
    nat_s: Each | None  # where uploads differ in size
    joined: Each | None  # 1 if on the sub-channel of the client before it; None for one band

    @property
    def fastest_compute_s(self) -> Float[Array, "N"]:
        return self.gigacycles * (1 - self.ratio_max) / self.freq_max_ghz


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The leader's problem (19) for one cell."""

    clients: Clients
    band_share: Scalar  # the part of the whole band that `nat_s` and the noise stand for
    nat_s: Scalar | None  # d·ln 2 over that band; None if each client has its own
    deadline_s: Scalar
    server_ghz: Scalar
    energy_coefficient: Scalar  # joules for a gigacycle at one gigahertz
    energy_weight: Scalar
    latency_weight: Scalar
    sic_residual: Any  # the share of cancelled power that remains; None for none
    coupling: Float[Array, "N N"] | None  # noise powers at n for a watt from j; replaces SIC
    invalid: Scalar  # a value that was traced, and so not checked, is out of range
    common: bool = dataclasses.field(metadata={"static": True})  # all uploads start together
    access: Access = dataclasses.field(metadata={"static": True})
    masked: bool = dataclasses.field(metadata={"static": True})  # some may not be uploading
    timed: bool = dataclasses.field(metadata={"static": True})  # the latency may have a weight

    @property
    def spare_gigacycles(self) -> Scalar:
        """What the server can take from the uploading clients before the deadline."""
        return self.server_ghz * self.deadline_s - self.clients.fixed_twin_gigacycles.sum()

    @property
    def is_chain(self) -> bool:
        """Whether a client's upload and deadline depend on no client decoded before it."""
        return (
            self.access in ("noma", "oma") and self.sic_residual is None and self.coupling is None
        )

    def objective(self, energy_j: Scalar, latency_s: Scalar) -> Scalar:
        return self.energy_weight * energy_j + self.latency_weight * latency_s

    def nat_s_of(self, client: Clients) -> Any:
        return client.nat_s if self.nat_s is None else self.nat_s

    def leak_per_w(self) -> Float[Array, "N N"]:
        """The noise powers that a watt from client j adds at client n."""
        if self.coupling is not None:
            return self.coupling
        clients, dtype = self.clients, self.deadline_s.dtype
        later = jnp.triu(jnp.ones((len(clients.uploading),) * 2, dtype), 1)
        heard = later * float(self.access == "noma")
        if self.sic_residual is not None:
            heard += self.sic_residual * later.T
        if clients.joined is not None:
            band = sums_before(1 - clients.joined, jnp.zeros((), dtype), reverse=True)
            heard = jnp.where(band[:, None] == band[None], heard, 0)
        return heard * clients.snr_per_w[None]

    def waits_for(self) -> Float[Array, "N N"]:
        """1 where client j's TDMA slot is client n's or a later one.

        Clients go in the order in which they can be ready, which serves every cell that any
        order serves. Of those that tie, the stronger goes first.
        """
        ready_s, index = self.clients.fastest_compute_s, jnp.arange(len(self.clients.uploading))
        later = jnp.where(
            index[None] >= index[:, None],
            ready_s[None] >= ready_s[:, None],
            ready_s[None] > ready_s[:, None],
        )
        return (later & self.clients.uploading[:, None]).astype(ready_s.dtype)

    def busy_s(self, upload_s: Float[Array, "N"]) -> Float[Array, "N"]:
        """From the start of each client's upload to the end of the last that it precedes."""
        return times(self.waits_for(), upload_s) if self.access == "tdma" else upload_s

    def if_uploading(self, client: Clients, value: Array, otherwise: Any) -> Array:
        return jnp.where(client.uploading, value, otherwise) if self.masked else value

    def after(self, interference: Scalar, client: Clients, power_w: Scalar) -> Scalar:
        """Noise plus interference for the client that is decoded just before `client`."""
        if self.access != "noma":
            return interference
        more = interference + self.if_uploading(client, power_w * client.snr_per_w, 0)
        return more if client.joined is None else jnp.where(client.joined > 0, more, 1)

    def interference(self, power_w: Float[Array, "N"]) -> Float[Array, "N"]:
        """At each client, in noise powers and with the noise itself."""
        clients, noise = self.clients, jnp.ones_like(self.deadline_s)
        power_w = self.if_uploading(clients, power_w, 0)
        if self.coupling is not None or not (self.sic_residual is None or clients.joined is None):
            return 1 + times(self.leak_per_w(), power_w)
        if self.access != "noma":
            return jnp.ones_like(power_w)
        received = power_w * clients.snr_per_w
        later = sums_before(received, noise, reverse=True, hands_on=clients.joined)
        if self.sic_residual is None:
            return later
        return later + self.sic_residual * sums_before(received, 0 * noise, reverse=False)

    def own_leak_per_w(self) -> Float[Array, "N"] | None:
        return None if self.coupling is None else jnp.diagonal(self.coupling)

    def upload_s(
        self, power_w: Float[Array, "N"], band_share: Float[Array, "N"] | None
    ) -> Float[Array, "N"]:
        """Zero for a client that does not upload. The shares are FDMA's."""
        clients, nat_s = self.clients, self.nat_s_of(self.clients)
        power_w = self.if_uploading(clients, power_w, 1)
        if band_share is None:
            disturbance = self.interference(power_w)
        else:
            disturbance = self.if_uploading(clients, band_share, 1)
            disturbance = jnp.where(disturbance < _MIN_SHARE, _MIN_SHARE, disturbance)
            nat_s = nat_s / disturbance
            if (own_leak := self.own_leak_per_w()) is not None:
                disturbance += own_leak * power_w
        sinr = power_w * clients.snr_per_w / disturbance
        return self.if_uploading(clients, upload_time_s(sinr, nat_s), 0)


def _coupling(cell: CellArrays, access: Access, hybrid: bool) -> Float[Array, "N N"] | None:
    """Between the clients that send on one band at one time."""
    if cell.coupling is None:
        return None
    meet = cell.uploading[:, None] & cell.uploading[None]
    if access != "noma":
        meet &= jnp.eye(len(meet), dtype=bool)
    elif hybrid and cell.subchannel is not None:
        meet &= cell.subchannel[:, None] == cell.subchannel[None]
    return jnp.where(meet, cell.coupling, 0)


def _is_invalid(cell: CellArrays, settings: Settings, access: Access) -> Scalar:
    energy, latency = jnp.asarray(settings.energy_weight), jnp.asarray(settings.latency_weight)
    # A leaf that was changed behind the back of `Settings` has not turned its switch on.
    valid = latency >= 0 if "latency_weight" in settings.nonzero else latency == 0
    valid &= (energy >= 0) & (energy + latency > 0)
    if cell.coupling is not None:
        pairs = cell.selected[:, None] & cell.selected[None]
        valid &= (~pairs | (cell.coupling >= 0)).all()
    if (part := cell.subchannel) is not None and access == "noma":
        known = (part >= 0) & (part < settings.subchannels) & (part == jnp.floor(part))
        valid &= (~cell.selected | known).all()
    return ~valid


def _least(cell: CellArrays, settings: Settings, *names: str) -> Float[Array, "N"]:
    """The first of two limits, which is the second if it lies above it by no more than rounding."""
    own = ((getattr(cell, name), getattr(settings, name)) for name in names)
    least, most = (jnp.asarray(s if c is None else c, cell.gain.dtype) for c, s in own)
    is_rounded = (least > most) & (least <= most * (1 + 2 * ROUNDING))
    return jnp.broadcast_to(jnp.where(is_rounded, most, least), cell.gain.shape)


def problem_of(cell: CellArrays, settings: Settings, access: Access, twin: bool) -> Problem:
    """The problem of a cell whose clients are in decoding order, sub-channel by sub-channel."""
    band_hz = jnp.asarray(settings.bandwidth_hz)
    hybrid = access == "noma" and settings.subchannels > 1
    parts = jnp.asarray(settings.subchannels if hybrid else 1, band_hz.dtype)
    if access == "oma":
        parts = jnp.maximum(cell.selected.sum(dtype=band_hz.dtype), 1)
    band_hz = band_hz / parts
    per_noise = noise_powers_per_w(settings.noise_dbm_per_hz, band_hz)
    # Not `cell.limit`: a shared value is cheaper as a scalar.
    own_cycles, own_bits = cell.cycles_per_sample, cell.model_bits
    per_sample = (settings.cycles_per_sample if own_cycles is None else own_cycles) / GIGA
    nat_s = (settings.model_bits if own_bits is None else own_bits) * math.log(2) / band_hz
    ratio_max = jnp.where(cell.selected & twin, cell.limit("twin_max_ratio", settings), 0)
    fixed = jnp.where(cell.selected & twin, per_sample * settings.twin_size_error, 0)
    if cell.silent is not None:
        fixed += jnp.where(cell.selected & cell.silent, per_sample * ratio_max * cell.samples, 0)
    snr_per_w = jnp.maximum(cell.gain * per_noise, _MIN_SNR_PER_W)
    gigacycles = per_sample * cell.samples
    masked = cell.active is not None or cell.silent is not None
    if masked:
        snr_per_w = jnp.where(cell.uploading, snr_per_w, 1)
        gigacycles = jnp.where(cell.uploading, gigacycles, 0)
        nat_s = jnp.where(cell.uploading, nat_s, 1) if nat_s.ndim else nat_s
    joined = None
    if hybrid and cell.subchannel is not None:
        joined = jnp.pad(cell.subchannel[1:] == cell.subchannel[:-1], (1, 0)).astype(band_hz.dtype)
    clients = Clients(
        uploading=cell.uploading,
        snr_per_w=snr_per_w,
        gigacycles=gigacycles,
        fixed_twin_gigacycles=fixed,
        power_min_w=_least(cell, settings, "power_min_w", "power_max_w"),
        power_max_w=cell.limit("power_max_w", settings),
        freq_min_ghz=_least(cell, settings, "freq_min_hz", "freq_max_hz") / GIGA,
        freq_max_ghz=cell.limit("freq_max_hz", settings) / GIGA,
        ratio_max=ratio_max,
        nat_s=nat_s if nat_s.ndim else None,
        joined=joined,
    )
    coupling = _coupling(cell, access, hybrid)
    imperfect = "sic_residual" in settings.nonzero and access == "noma" and coupling is None
    return Problem(
        clients=clients,
        band_share=1 / parts,
        nat_s=None if nat_s.ndim else nat_s,
        deadline_s=jnp.asarray(settings.deadline_s),
        server_ghz=jnp.asarray(settings.server_freq_hz / GIGA),
        energy_coefficient=jnp.asarray(settings.capacitance * (GIGA**3 / 2)),
        energy_weight=jnp.asarray(settings.energy_weight),
        latency_weight=jnp.asarray(settings.latency_weight),
        sic_residual=settings.sic_residual if imperfect else None,
        coupling=None if coupling is None else coupling * per_noise,
        invalid=_is_invalid(cell, settings, access),
        common=settings.timing == "common",
        access=access,
        masked=masked,
        timed="latency_weight" in settings.nonzero,
    )
