"""The clients of one cell in the solvers' units: gigacycles, gigahertz and noise powers.

In cycles, hertz and watts, the squares and cubes of these numbers leave the range of float32.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

GIGA = 1e9

# A value for each client, or inside `scan_clients` the value of one.
ClientValue = Float[Array, "N"] | Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clients:
    """The data of all clients in decoding order, or inside `scan_clients` that of one.

    Attributes:
        uploading: False for padding and for stragglers.
        snr_per_w: The power gain over the noise power of the client's band, |h|²/σ².
        gigacycles: The work c·D of training on all samples. It is 0 unless the client uploads.
        fixed_twin_gigacycles: The server's work that no choice removes: c·ε, and a straggler's
            whole twin.
        power_min_w, power_max_w: The limits of the transmit power.
        freq_min_ghz, freq_max_ghz: The limits of the CPU frequency.
        twin_max_ratio: The maximum share v of the samples that the twin may take.
        unit_upload_s: d·ln 2 / B, if the clients' upload sizes d differ. Otherwise the uplink holds
            it, since a scalar is cheaper.
        shares_subchannel: 1 if the client is on the sub-channel of the one before it, and else 0.
            It is None if the band is not divided into sub-channels.
        is_masked: Whether `uploading` may be false anywhere.
    """

    uploading: Bool[Array, "N"] | Scalar
    snr_per_w: ClientValue
    gigacycles: ClientValue
    fixed_twin_gigacycles: ClientValue
    power_min_w: ClientValue
    power_max_w: ClientValue
    freq_min_ghz: ClientValue
    freq_max_ghz: ClientValue
    twin_max_ratio: ClientValue
    unit_upload_s: ClientValue | None
    shares_subchannel: ClientValue | None
    is_masked: bool = dataclasses.field(metadata={"static": True})

    @property
    def fastest_compute_s(self) -> Float[Array, "N"]:
        """The computing time (5) at the maximum twin ratio and the maximum frequency."""
        return self.gigacycles * (1 - self.twin_max_ratio) / self.freq_max_ghz

    def if_uploading(self, value: Array, otherwise: Any) -> Array:
        """Return `value` for the clients that upload, and `otherwise` for the rest."""
        return jnp.where(self.uploading, value, otherwise) if self.is_masked else value
