"""The leaders' problem (19) for one cell, built from the cell and the settings."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Real, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.clients import GIGA, Clients
from jdtfl.game.downlink import Downlink, downlink_of
from jdtfl.game.uplinks.air import check_analogue
from jdtfl.game.uplinks.base import Uplink
from jdtfl.radio.rates import inverse_noise_power
from jdtfl.settings import Settings
from jdtfl.settings.spec import ROUNDING_TOLERANCE

_MIN_SNR_PER_W = 1e-18


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """All data of problem (19), in the solvers' units.

    Attributes:
        clients: The clients, in decoding order.
        uplink: The multiple-access scheme.
        bandwidth_hz: The total bandwidth B.
        deadline_s: The deadline T_max, less the time of any downlink.
        downlink: The broadcast before the clients compute, or None if it takes no time.
        capacity_share: The share of the capacity that the code rate reaches, or None for all.
        server_ghz: The server's CPU frequency f_S.
        gigacycle_j: The energy of one gigacycle at one gigahertz, which is 10²⁷·τ/2.
        energy_weight, latency_weight: The weights of E and T in the objective.
        invalid: Whether a value that was traced, and so could not be checked, is out of range.
        common_start: Whether all uploads start together, once the last client has computed.
        weighs_latency: Whether `latency_weight` may be above zero.
    """

    clients: Clients
    uplink: Uplink
    bandwidth_hz: Scalar
    deadline_s: Scalar
    downlink: Downlink | None
    capacity_share: Scalar | None
    server_ghz: Scalar
    gigacycle_j: Scalar
    energy_weight: Scalar
    latency_weight: Scalar
    invalid: Scalar
    common_start: bool = dataclasses.field(metadata={"static": True})
    weighs_latency: bool = dataclasses.field(metadata={"static": True})

    @property
    def spare_gigacycles(self) -> Scalar:
        """The work that the server can take over from the uploading clients by the deadline."""
        return self.server_ghz * self.deadline_s - self.clients.fixed_twin_gigacycles.sum()

    def with_downlink(self, latency_s: Scalar) -> Scalar:
        """Return the length of a round whose computing and uploading take this long."""
        return latency_s if self.downlink is None else self.downlink.time_s + latency_s

    def objective(self, energy_j: Scalar, latency_s: Scalar) -> Scalar:
        """Return the weighted sum of the energy E and the latency T."""
        return self.energy_weight * energy_j + self.latency_weight * latency_s


def _is_invalid(cell: CellArrays, settings: Settings, uplink: type[Uplink]) -> Scalar:
    energy_weight = jnp.asarray(settings.energy_weight)
    latency_weight = jnp.asarray(settings.latency_weight)
    # A leaf that was changed without `Settings.replace` may disagree with `nonzero`.
    valid = latency_weight >= 0 if "latency_weight" in settings.nonzero else latency_weight == 0
    valid &= (energy_weight >= 0) & (energy_weight + latency_weight > 0)
    if cell.coupling is not None:
        pairs = cell.selected[:, None] & cell.selected[None]
        valid &= (~pairs | (cell.coupling >= 0)).all()
    if (subchannel := cell.subchannel) is not None and uplink.has_subchannels:
        is_in_range = (subchannel >= 0) & (subchannel < settings.subchannels)
        valid &= (~cell.selected | (is_in_range & (subchannel == jnp.floor(subchannel)))).all()
    for values in (cell.aggregation_weight, cell.downlink_s, cell.decoding_rank):
        if values is not None:
            valid &= (~cell.selected | (values >= 0)).all()
    return ~valid


def _own_or_shared(cell: CellArrays, settings: Settings, name: str) -> Any:
    """Return the cell's values of a setting, or else the setting, which is cheaper as a scalar."""
    own = getattr(cell, name)
    return getattr(settings, name) if own is None else own


def _lower_limit(
    cell: CellArrays, settings: Settings, min_name: str, max_name: str
) -> Float[Array, "N"]:
    """Return each client's minimum, or its maximum where rounding has put the minimum above it."""
    minimum = jnp.asarray(_own_or_shared(cell, settings, min_name), cell.gain.dtype)
    maximum = jnp.asarray(_own_or_shared(cell, settings, max_name), cell.gain.dtype)
    is_rounded = (minimum > maximum) & (minimum <= maximum * (1 + 2 * ROUNDING_TOLERANCE))
    return jnp.broadcast_to(jnp.where(is_rounded, maximum, minimum), cell.gain.shape)


def shares_with_previous(subchannel: Real[Array, "N"], dtype: Any) -> Float[Array, "N"]:
    """Return 1 where a client is on the sub-channel of the one before it, and else 0."""
    return jnp.pad(subchannel[1:] == subchannel[:-1], (1, 0)).astype(dtype)


def _make_clients(
    cell: CellArrays,
    settings: Settings,
    twin: bool,
    per_noise_w: Array,
    unit_upload_s: Array,
    is_hybrid: bool,
) -> Clients:
    gigacycles_per_sample = _own_or_shared(cell, settings, "cycles_per_sample") / GIGA
    has_twin = cell.selected & twin
    twin_max_ratio = jnp.where(has_twin, cell.per_client("twin_max_ratio", settings), 0)
    size_error = _own_or_shared(cell, settings, "twin_size_error")
    fixed = jnp.where(has_twin, gigacycles_per_sample * size_error, 0)
    if cell.silent is not None:
        whole_twin = gigacycles_per_sample * twin_max_ratio * cell.samples
        fixed += jnp.where(cell.selected & cell.silent, whole_twin, 0)

    snr_per_w = jnp.maximum(cell.gain * per_noise_w, _MIN_SNR_PER_W)
    gigacycles = gigacycles_per_sample * cell.samples
    own_upload_s = unit_upload_s if unit_upload_s.ndim else None
    is_masked = cell.active is not None or cell.silent is not None
    if is_masked:  # Padding may hold NaN, which harmless values replace.
        snr_per_w = jnp.where(cell.uploading, snr_per_w, 1)
        gigacycles = jnp.where(cell.uploading, gigacycles, 0)
        if own_upload_s is not None:
            own_upload_s = jnp.where(cell.uploading, own_upload_s, 1)

    shares_subchannel = None
    if is_hybrid and cell.subchannel is not None:
        shares_subchannel = shares_with_previous(cell.subchannel, per_noise_w.dtype)
    return Clients(
        uploading=cell.uploading,
        snr_per_w=snr_per_w,
        gigacycles=gigacycles,
        fixed_twin_gigacycles=fixed,
        power_min_w=_lower_limit(cell, settings, "power_min_w", "power_max_w"),
        power_max_w=cell.per_client("power_max_w", settings),
        freq_min_ghz=_lower_limit(cell, settings, "freq_min_hz", "freq_max_hz") / GIGA,
        freq_max_ghz=cell.per_client("freq_max_hz", settings) / GIGA,
        twin_max_ratio=twin_max_ratio,
        unit_upload_s=own_upload_s,
        shares_subchannel=shares_subchannel,
        is_masked=is_masked,
    )


def subchannels_of(cell: CellArrays, settings: Settings, problem: Problem) -> Int[Array, "N"]:
    """Return the sub-channel of each client of a cell in decoding order, or 0 if there are none."""
    if cell.subchannel is None or problem.uplink.subchannel_count(settings) == 1:
        return jnp.zeros(cell.gain.shape, jnp.int32)
    return jnp.where(cell.selected, cell.subchannel, 0).astype(jnp.int32)


def make_problem(cell: CellArrays, settings: Settings, uplink: type[Uplink], twin: bool) -> Problem:
    """Return the problem of a cell.

    Args:
        cell: The clients in decoding order, sub-channel by sub-channel.
        settings: The settings, with any values for each client in that order too.
        uplink: The multiple-access scheme.
        twin: Whether the clients have digital twins.
    """
    total_hz = jnp.asarray(settings.bandwidth_hz)
    band_count = uplink.band_count(cell, settings, total_hz.dtype)
    band_hz = total_hz / band_count
    per_noise_w = inverse_noise_power(settings.noise_dbm_per_hz, band_hz)
    unit_upload_s = _own_or_shared(cell, settings, "model_bits") * math.log(2) / band_hz
    capacity_share = None
    if settings.delivery == "finite_blocklength":
        capacity_share = 1 - jnp.asarray(settings.rate_backoff)
        unit_upload_s /= capacity_share
    is_hybrid = uplink.subchannel_count(settings) > 1
    clients = _make_clients(cell, settings, twin, per_noise_w, unit_upload_s, is_hybrid)
    if uplink.is_analogue:
        check_analogue(settings, coupled=cell.coupling is not None, sized=unit_upload_s.ndim > 0)
        clients = dataclasses.replace(clients, power_min_w=jnp.zeros_like(clients.power_min_w))
    downlink = downlink_of(cell, settings)

    coupling = sic_residual = None
    if cell.coupling is not None:
        both_send = cell.uploading[:, None] & cell.uploading[None]
        interfere = both_send & uplink.interfering_pairs(cell, settings)
        coupling = jnp.where(interfere, cell.coupling, 0) * per_noise_w
    elif uplink.uses_sic and "sic_residual" in settings.nonzero:
        sic_residual = settings.sic_residual
    return Problem(
        clients=clients,
        uplink=uplink(
            band_share=1 / band_count,
            unit_upload_s=None if unit_upload_s.ndim else unit_upload_s,
            sic_residual=sic_residual,
            coupling=coupling,
            has_given_order=cell.decoding_rank is not None,
        ),
        bandwidth_hz=total_hz,
        deadline_s=jnp.asarray(settings.deadline_s) if downlink is None else downlink.left_s,
        downlink=downlink,
        capacity_share=capacity_share,
        server_ghz=jnp.asarray(settings.server_freq_hz / GIGA),
        gigacycle_j=jnp.asarray(settings.capacitance * (GIGA**3 / 2)),
        energy_weight=jnp.asarray(settings.energy_weight),
        latency_weight=jnp.asarray(settings.latency_weight),
        invalid=_is_invalid(cell, settings, uplink),
        # Analogue uploads are equally long, so a common start makes the last of them end no later.
        common_start=settings.timing == "common" and not uplink.is_analogue,
        weighs_latency="latency_weight" in settings.nonzero,
    )
