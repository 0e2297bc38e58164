"""What a scheme decides, and what the simulator reports about it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar


class Status(enum.IntEnum):
    """Why a cell was served or not."""

    FEASIBLE = 0
    RADIO = 1  # a client cannot upload in the time that its computing leaves
    CLIENT_CPU = 2  # a client cannot even compute before the deadline
    SERVER = 3  # the twins' work does not fit before the deadline
    INVALID = 4  # the input holds NaN or is out of range, or the scheme broke a limit
    NOT_FOUND = 5  # the solver found no allocation, but one may exist
    NOT_CONVERGED = 6  # the optimal solver could certify neither an optimum nor infeasibility


def first_cause(*causes: tuple[Any, Any]) -> Array:
    """The status of the first (condition, status) that holds, or FEASIBLE."""
    status = jnp.int32(Status.FEASIBLE)
    for condition, cause in reversed(causes):
        status = jnp.where(condition, jnp.asarray(cause, jnp.int32), status)
    return status


class Decision(NamedTuple):
    """The clients' move, as a scheme returns it.

    A scheme that knows it has failed may say why in `status`. It cannot claim success: the
    simulator checks every constraint itself.
    """

    power_w: Float[Array, "N"]
    freq_hz: Float[Array, "N"] | None  # None: each client takes the lowest that meets the deadline
    twin_ratio: Float[Array, "N"]
    status: Any = int(Status.FEASIBLE)
    fell_back: Any = False
    iterations: Any = 0
    gap_j: Any = float("inf")
    band_share: Float[Array, "N"] | None = None  # under FDMA; None for equal shares
    end_s: Scalar | None = None  # what None for the frequencies meets, if not the deadline


class Allocation(NamedTuple):
    """The outcome of one cell, with clients in the caller's order.

    Where `feasible` is False every physical field is zero, never NaN, so average with
    `energy_j.mean(where=feasible)`.
    """

    power_w: Float[Array, "N"]
    freq_hz: Float[Array, "N"]
    twin_ratio: Float[Array, "N"]  # v, the share of samples that the twin takes
    server_share: Float[Array, "N"]  # α, the share of the server's CPU for each twin
    compute_s: Float[Array, "N"]
    upload_s: Float[Array, "N"]
    energy_j: Scalar  # E of (18)
    latency_s: Scalar  # T of (17)
    feasible: Scalar
    status: Scalar  # a Status, as int32
    fell_back: Scalar  # Algorithm 2 had to start again from "full_speed"
    iterations: Scalar  # Dinkelbach steps of the slowest client, or the optimal solver's steps
    gap_j: Scalar  # the objective is at most this far above the optimum; inf without a certificate
    # These have defaults for programs that build an `Allocation` from the fields above.
    objective: Scalar = None  # type: ignore[assignment]  # the weighted sum of energy and latency
    band_share: Float[Array, "N"] = None  # type: ignore[assignment]  # of the band that it sends on

    @property
    def cost(self) -> Array:
        """Seconds plus joules, as in the paper's Fig. 9."""
        return self.latency_s + self.energy_j


PER_CLIENT_RESULTS = (*Allocation._fields[:6], "band_share")


def type_of(field: str, precision: str) -> str:
    """Of an `Allocation`'s field."""
    exact = {"feasible": "bool", "fell_back": "bool", "status": "int32", "iterations": "int32"}
    return exact.get(field, precision)
