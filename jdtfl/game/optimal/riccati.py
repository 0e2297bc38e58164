"""The uplink's block under perfect SIC or OMA, solved in O(N).

Write x = log p, y = log SINR and L = log(noise + interference). A client passes L + log(1 + e^y) on
to the one that is decoded before it. That is an optimal-control problem with the scalar state L,
which a Riccati recursion solves. Each sub-channel starts that state afresh.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.game.optimal.program import LOG_POWER, PerClient, Program
from jdtfl.game.optimal.uplink_block import (
    BlockSolver,
    UplinkState,
    sinr_derivatives,
    state_at_sinr,
)
from jdtfl.numerics.batching import exclusive_cumsum, scan_clients


class _Terms(NamedTuple):
    """One client's own terms of the Lagrangian, as derivatives in x and y."""

    rate_slope: Array  # This is ∂(next L)/∂y, and 0 without interference.
    xx: Array
    xy: Array
    yy: Array
    y: Array
    width: Array
    barrier_curvature: Array
    shares_subchannel: Array | None


class _Factors(NamedTuple):
    """One client's part of the factorised block."""

    rate_slope: Array
    width: Array
    inverse_pivot: Array
    off_diagonal: Array  # This joins the client's position to L.
    shares_subchannel: Array | None


def _within_subchannel(shares_subchannel: Array | None, value: Array) -> Array:
    """Return what passes between a client and the one before it, which is 0 across sub-channels."""
    return value if shares_subchannel is None else shares_subchannel * value


def _eliminate(
    interferes: bool, cost_to_go: tuple[Array, Array], client: _Terms
) -> tuple[tuple, tuple]:
    """Take one step of the Riccati recursion, from the first decoded client on.

    `cost_to_go` holds the first and second derivative in L of the earlier clients' cost.
    """
    w, xx, xy, yy, own_y, width, barrier, shares_subchannel = client
    slope, curvature = (_within_subchannel(shares_subchannel, value) for value in cost_to_go)
    gradient_y = own_y + slope * w
    yy = yy + slope * w * (1 - w)
    if not interferes:
        return cost_to_go, (gradient_y, 1 / (width**2 * (xx + 2 * xy + yy) + barrier), 0 * w)
    inverse_pivot = 1 / (width**2 * (xx + 2 * xy + yy + curvature * w * w) + barrier)
    off_diagonal = width * (curvature * w * (1 - w) - xy - yy)
    # The Schur complement is written as a determinant, since the usual difference cancels in
    # float32.
    determinant = xx * yy - xy * xy + curvature * ((xx * (1 - w) + 2 * xy) * (1 - w) + yy)
    curvature = (width**2 * determinant + barrier * (yy + curvature * (1 - w) ** 2)) * inverse_pivot
    return (slope - gradient_y, curvature), (gradient_y, inverse_pivot, off_diagonal)


def _forward_substitute(slope: Array, step: tuple[_Factors, Array, Array]) -> tuple[Array, Array]:
    """Return the next slope of the cost in L, and this client's step if L does not change."""
    (w, width, inverse_pivot, off_diagonal, shares_subchannel), gradient, deadline_term = step
    slope = _within_subchannel(shares_subchannel, slope)
    own_step = -inverse_pivot * (gradient + width * (deadline_term + slope * w))
    return slope * (1 - w) - deadline_term + off_diagonal * own_step, own_step


def _back_substitute(change: Array, step: tuple[_Factors, Array]) -> tuple[Array, Array]:
    """Return the change of L for the client decoded before this one, and this client's own."""
    (w, width, inverse_pivot, off_diagonal, shares_subchannel), own_step = step
    next_change = change + w * (width * (own_step - inverse_pivot * off_diagonal * change) - change)
    return _within_subchannel(shares_subchannel, next_change), change


@dataclasses.dataclass(frozen=True)
class RiccatiBlock:
    """The `UplinkBlock` of a sequential uplink. Unless it `interferes`, the block is diagonal."""

    interferes: bool

    def evaluate(
        self, program: Program, power_w: PerClient, band_share: PerClient | None
    ) -> UplinkState:
        """Return the SINRs and times at these powers."""
        received = program.uploading * power_w * program.snr_per_w
        if not self.interferes:
            return state_at_sinr(program, power_w, received)
        noise = jnp.ones_like(received[0])
        interference = exclusive_cumsum(
            received, noise, reverse=True, continues=program.shares_subchannel
        )
        return state_at_sinr(program, power_w, received / interference)

    def linearise(
        self,
        program: Program,
        state: UplinkState,
        multiplier: PerClient,
        deadline_diagonal: PerClient,
        barrier_curvature: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], BlockSolver]:
        """Return the gradient in the log powers, and the solver for the block."""
        by_y = sinr_derivatives(program, state)
        width = program.width[LOG_POWER]
        rate_slope = by_y.rate * float(self.interferes)
        power_w = program.weighted(state.power_w)
        energy_j = power_w * state.upload_s
        xy = power_w * by_y.time
        time_weight = power_w + multiplier
        per_residual = by_y.time / deadline_diagonal
        terms = _Terms(
            rate_slope,
            xx=energy_j,
            xy=xy,
            yy=time_weight * by_y.time_second + by_y.time * per_residual,
            y=time_weight * by_y.time,
            width=width,
            barrier_curvature=barrier_curvature[LOG_POWER],
            shares_subchannel=program.shares_subchannel,
        )
        zero = jnp.zeros_like(energy_j[0])
        eliminate = functools.partial(_eliminate, self.interferes)
        _, (gradient_y, inverse_pivot, off_diagonal) = scan_clients(eliminate, (zero, zero), terms)
        factors = _Factors(
            rate_slope, width, inverse_pivot, off_diagonal, program.shares_subchannel
        )

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            (gradient,) = gradients
            deadline_term = per_residual * residual_s
            if not self.interferes:
                step = -inverse_pivot * (gradient + width * deadline_term)
                return (step,), by_y.time * width * step
            _, own_step = scan_clients(
                _forward_substitute, zero, (factors, gradient, deadline_term)
            )
            _, change = scan_clients(_back_substitute, zero, (factors, own_step), reverse=True)
            step = own_step - inverse_pivot * off_diagonal * change
            return (step,), by_y.time * (width * step - change)

        return (energy_j + gradient_y,), solve
