"""What a scheme decides, and what the simulator reports about that decision."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from jdtfl.settings import Settings
from jdtfl.settings.values import access_of


class Status(enum.IntEnum):
    """Whether a cell is served, and if not, why.

    Attributes:
        FEASIBLE: Every constraint holds.
        RADIO: A client cannot upload in the time that its computing leaves, or cannot receive the
            model before the deadline.
        CLIENT_CPU: A client's computing alone misses the deadline.
        SERVER: The twins' work does not fit before the deadline.
        INVALID: The input holds NaN or is out of range, or the scheme broke a limit.
        NOT_FOUND: Algorithm 2, or the local search for an order, found no allocation, although one
            may exist.
        NOT_CONVERGED: The optimal solver could certify neither an optimum nor infeasibility.

    Example:
        >>> Status(1).name
        'RADIO'
    """

    FEASIBLE = 0
    RADIO = 1
    CLIENT_CPU = 2
    SERVER = 3
    INVALID = 4
    NOT_FOUND = 5
    NOT_CONVERGED = 6


def first_status(*cases: tuple[Any, Any]) -> Array:
    """Return the status of the first (condition, status) whose condition holds, or FEASIBLE."""
    result = jnp.int32(Status.FEASIBLE)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.asarray(status, jnp.int32), result)
    return result


class Decision(NamedTuple):
    """The clients' strategy, as a scheme returns it.

    Attributes:
        power_w: The transmit powers p.
        freq_hz: The CPU frequencies f. With None, each client takes the lowest that ends in time.
        twin_ratio: The shares v of the samples that the twins take.
        status: Why the scheme knows that it has failed, if it does. It cannot claim success, since
            `evaluate_costs` checks every constraint.
        fell_back, iterations, gap_j: The solver's statistics, as in `Allocation`.
        band_share: The shares of the band under FDMA, or None for equal ones.
        end_s: The time that the lowest frequencies aim for, or None for the deadline.
        receive_gain: Over the air, the server's factor √(σ²/η) on each sub-channel, or None for the
            best at these powers.
        decoding_rank, subchannel: Where a search has chosen them, each client's place in the
            decoding order and its sub-channel. The other fields are then in that order.
    """

    power_w: Float[Array, "N"]
    freq_hz: Float[Array, "N"] | None
    twin_ratio: Float[Array, "N"]
    status: Any = int(Status.FEASIBLE)
    fell_back: Any = False
    iterations: Any = 0
    gap_j: Any = float("inf")
    band_share: Float[Array, "N"] | None = None
    end_s: Scalar | None = None
    receive_gain: Float[Array, " S"] | None = None
    decoding_rank: Int[Array, "N"] | None = None
    subchannel: Int[Array, "N"] | None = None


class Allocation(NamedTuple):
    """The outcome of the game in one cell, with the clients in the order of that cell.

    Where `feasible` is false, every physical field is zero and never NaN. So average over cells
    with `energy_j.mean(where=feasible)`.

    Attributes:
        power_w: (N,) The transmit powers p.
        freq_hz: (N,) The CPU frequencies f.
        twin_ratio: (N,) The shares v of the samples that the digital twins take.
        server_share: (N,) The twins' shares α of the server's CPU.
        compute_s: (N,) The local training times, equation (5).
        upload_s: (N,) The upload times, equation (10).
        energy_j: The clients' total energy E, equation (18).
        latency_s: The latency T of the round, equation (17).
        feasible: Whether every client and the server meet the deadline within their limits.
        status: The `Status`, as an int32.
        fell_back: Whether Algorithm 2 had to start again from "full_speed".
        iterations: The Dinkelbach steps of the slowest client, or the optimal solver's steps.
        gap_j: A certified bound on how far `objective` lies above the optimum, or inf without one.
            It has the unit of `objective`, which is joules only at the default weights.
        objective: The weighted sum `energy_weight`·E + `latency_weight`·T.
        band_share: (N,) The share of the total bandwidth that each client sends on.
        sinr: (N,) The linear signal-to-interference-plus-noise ratios at decoding.
        rate_bps: (N,) The rates while sending, equation (9).
        client_energy_j: (N,) Each client's energy for computing and uploading.
        packet_error_rate: (N,) The probability that each upload is lost, under the setting
            `delivery`. For your own delivery, or under SIC with more than 8 clients, it is 0 or 1,
            from one random draw.
        mse: Over the air, the mean squared error of the sum for each parameter. Otherwise it is 0.
        denoising_factor_w: (N,) Over the air, the server's scale η on each client's sub-channel. It
            is 0 where nothing is sent over the air.
        decoding_rank: (N,) Each client's place in the order of SIC or of TDMA's slots, from 0 for
            the first, counted sub-channel by sub-channel. Other uplinks have no such order, and
            list the clients by descending gain.
        subchannel: (N,) Each client's sub-channel, or 0 if the band is whole. These two are int32,
            and an infeasible cell keeps them. A `Cell` takes both as they are.

    Example:
        >>> import jdtfl
        >>> cell = jdtfl.Cell(gain=[1e-12, 1e-10], samples=[800, 1200])
        >>> allocation = jdtfl.solve(cell, jdtfl.Settings())
        >>> jdtfl.Status(int(allocation.status)).name, allocation.power_w.shape
        ('FEASIBLE', (2,))
    """

    power_w: Float[Array, "N"]
    freq_hz: Float[Array, "N"]
    twin_ratio: Float[Array, "N"]
    server_share: Float[Array, "N"]
    compute_s: Float[Array, "N"]
    upload_s: Float[Array, "N"]
    energy_j: Scalar
    latency_s: Scalar
    feasible: Scalar
    status: Scalar
    fell_back: Scalar
    iterations: Scalar
    gap_j: Scalar
    # These have defaults for programs that build an `Allocation` from the fields above.
    objective: Scalar = None  # type: ignore[assignment]
    band_share: Float[Array, "N"] = None  # type: ignore[assignment]
    sinr: Float[Array, "N"] = None  # type: ignore[assignment]
    rate_bps: Float[Array, "N"] = None  # type: ignore[assignment]
    client_energy_j: Float[Array, "N"] = None  # type: ignore[assignment]
    packet_error_rate: Float[Array, "N"] = None  # type: ignore[assignment]
    mse: Scalar = None  # type: ignore[assignment]
    denoising_factor_w: Float[Array, "N"] = None  # type: ignore[assignment]
    decoding_rank: Int[Array, "N"] = None  # type: ignore[assignment]
    subchannel: Int[Array, "N"] = None  # type: ignore[assignment]

    @property
    def cost(self) -> Array:
        """The total cost T + E of the paper's Fig. 9, which adds seconds to joules."""
        return self.latency_s + self.energy_j


PER_CLIENT_RESULTS = (
    *("power_w", "freq_hz", "twin_ratio", "server_share"),
    *("compute_s", "upload_s", "band_share", "sinr", "rate_bps", "client_energy_j"),
    *("packet_error_rate", "denoising_factor_w"),
)

ARRANGEMENT_RESULTS = ("decoding_rank", "subchannel")


def zero_fields(settings: Settings) -> tuple[str, ...]:
    """Return the fields of `Allocation` that are always 0 under these settings."""
    names = [] if access_of(settings) == "over_the_air" else ["mse", "denoising_factor_w"]
    names += ["packet_error_rate"] if settings.delivery == "perfect" else []
    return (*names, "subchannel") if settings.subchannels == 1 else tuple(names)


def has_client_axis(field: str) -> bool:
    """Return whether a field of `Allocation` has a value for each client."""
    return field in (*PER_CLIENT_RESULTS, *ARRANGEMENT_RESULTS)


def field_dtype(field: str, precision: str) -> str:
    """Return the name of the type that a field of `Allocation` has at this `precision`."""
    if field in ("status", "iterations", *ARRANGEMENT_RESULTS):
        return "int32"
    return "bool" if field in ("feasible", "fell_back") else precision
