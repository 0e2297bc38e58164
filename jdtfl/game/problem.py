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
from jdtfl.numerics.matrices import times
from jdtfl.radio.rates import noise_w
from jdtfl.settings import Settings

GIGA = 1e9
Access = Literal["noma", "oma", "tdma"]
Each = Float[Array, "N"] | Scalar

_MIN_SNR_PER_W = 1e-18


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

    @property
    def fastest_compute_s(self) -> Float[Array, "N"]:
        return self.gigacycles * (1 - self.ratio_max) / self.freq_max_ghz


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The leader's problem (19) for one cell."""

    clients: Clients
    nat_s: Scalar  # d·ln 2 over the band that one upload uses
    deadline_s: Scalar
    server_ghz: Scalar
    energy_coefficient: Scalar  # joules for a gigacycle at one gigahertz
    sic_residual: Any  # the share of cancelled power that remains; None for none
    common: bool = dataclasses.field(metadata={"static": True})  # all uploads start together
    access: Access = dataclasses.field(metadata={"static": True})
    masked: bool = dataclasses.field(metadata={"static": True})  # some may not be uploading

    @property
    def spare_gigacycles(self) -> Scalar:
        """What the server can take from the uploading clients before the deadline."""
        return self.server_ghz * self.deadline_s - self.clients.fixed_twin_gigacycles.sum()

    def heard(self) -> Float[Array, "N N"]:
        """The share of client j's received power that disturbs client n."""
        count, dtype = len(self.clients.uploading), self.deadline_s.dtype
        later = jnp.triu(jnp.ones((count, count), dtype), 1) * float(self.access == "noma")
        return later if self.sic_residual is None else later + self.sic_residual * later.T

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
        return interference + self.if_uploading(client, power_w * client.snr_per_w, 0)


def problem_of(cell: CellArrays, settings: Settings, access: Access, twin: bool) -> Problem:
    """The problem of a cell whose clients are in decoding order."""
    band_hz = jnp.asarray(settings.bandwidth_hz)
    if access == "oma":
        band_hz = band_hz / jnp.maximum(cell.selected.sum(dtype=band_hz.dtype), 1)
    per_noise = 1 / noise_w(settings.noise_dbm_per_hz, band_hz)
    # Not `cell.limit`: a shared value is cheaper as a scalar.
    own_cycles = cell.cycles_per_sample
    per_sample = (settings.cycles_per_sample if own_cycles is None else own_cycles) / GIGA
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
    clients = Clients(
        uploading=cell.uploading,
        snr_per_w=snr_per_w,
        gigacycles=gigacycles,
        fixed_twin_gigacycles=fixed,
        power_min_w=cell.limit("power_min_w", settings),
        power_max_w=cell.limit("power_max_w", settings),
        freq_min_ghz=cell.limit("freq_min_hz", settings) / GIGA,
        freq_max_ghz=cell.limit("freq_max_hz", settings) / GIGA,
        ratio_max=ratio_max,
    )
    imperfect = "sic_residual" in settings.nonzero and access == "noma"
    return Problem(
        clients=clients,
        nat_s=settings.model_bits * math.log(2) / band_hz,
        deadline_s=jnp.asarray(settings.deadline_s),
        server_ghz=jnp.asarray(settings.server_freq_hz / GIGA),
        energy_coefficient=jnp.asarray(settings.capacitance * (GIGA**3 / 2)),
        sic_residual=settings.sic_residual if imperfect else None,
        common=settings.timing == "common",
        access=access,
        masked=masked,
    )
