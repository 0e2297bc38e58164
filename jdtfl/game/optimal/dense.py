"""The uplink's block under a coupling, imperfect SIC or TDMA, solved by Cholesky in O(N³).

As elsewhere, x = log p and y = log SINR.
"""

import dataclasses

from jaxtyping import Array

from jdtfl.game.optimal.program import LOG_POWER, PerClient, PerPair, Program
from jdtfl.game.optimal.uplink_block import (
    BlockSolver,
    UplinkState,
    sinr_derivatives,
    state_at_sinr,
)
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.fusion import materialise_on_cpu
from jdtfl.numerics.matrices import cholesky_solver, identity_like, matvec, row_sums, sum_of_outer


def _received_and_interference(program: Program, power_w: PerClient) -> tuple[PerClient, PerPair]:
    """Return each client's received power, and the interference at client n from client j."""
    assert program.interference_matrix is not None
    sent_w = program.uploading * power_w
    return sent_w * program.snr_per_w, program.interference_matrix * sent_w[None]


@dataclasses.dataclass(frozen=True)
class DenseBlock:
    """The `UplinkBlock` of an uplink in which any client may affect any other."""

    def evaluate(
        self, program: Program, power_w: PerClient, band_share: PerClient | None
    ) -> UplinkState:
        """Return the SINRs and times at these powers."""
        received, interference = _received_and_interference(program, power_w)
        return state_at_sinr(program, power_w, received / (1 + row_sums(interference)))

    def linearise(
        self,
        program: Program,
        state: UplinkState,
        multiplier: PerClient,
        deadline_diagonal: PerClient,
        barrier_curvature: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], BlockSolver]:
        """Return the gradient in the log powers, and the solver for the block."""
        power_w = program.weighted(state.power_w)
        by_y = sinr_derivatives(program, state)
        width = program.width[LOG_POWER]
        identity = identity_like(multiplier)

        # The Jacobian ∂y/∂x is the identity, minus each client's shares of the interference.
        _, interference = _received_and_interference(program, state.power_w)
        y_by_x = materialise_on_cpu(
            identity - interference * (1 / (1 + row_sums(interference)))[:, None]
        )
        if (slot_order := program.slot_order) is not None:
            # A slot counts against the deadline of every client that sends no later.
            multiplier = sum_clients(slot_order * multiplier[:, None])
        energy_j = power_w * state.upload_s
        time_weight = power_w + multiplier
        saving_by_y, curvature_in_y = materialise_on_cpu(
            (-time_weight * by_y.time, time_weight * by_y.time_second)
        )
        saving_by_x = materialise_on_cpu(sum_clients(saving_by_y[:, None] * y_by_x))

        # The Hessian of y is that of −log Σ e^x, which is written here in terms of the Jacobian.
        mixed = (power_w * by_y.time + saving_by_y)[:, None] * y_by_x
        mixed = materialise_on_cpu(mixed + mixed.swapaxes(0, 1))
        hessian = identity * (energy_j - saving_by_x)[None] + mixed
        if slot_order is None:
            airtime_by_x = by_y.time[:, None] * y_by_x
            curvature_in_y += by_y.time**2 / deadline_diagonal
            hessian += sum_of_outer((curvature_in_y - saving_by_y)[:, None] * y_by_x, y_by_x)
        else:  # The Jacobian is diagonal, since no two clients send at once.
            diagonal = materialise_on_cpu(row_sums(y_by_x))
            airtime_by_x = slot_order * (by_y.time * diagonal)[None]
            hessian += identity * ((curvature_in_y - saving_by_y) * diagonal**2)[None]
            hessian += sum_of_outer(airtime_by_x * (1 / deadline_diagonal)[:, None], airtime_by_x)
        solve_positions = cholesky_solver(
            width[:, None] * hessian * width[None] + identity * barrier_curvature[LOG_POWER][None]
        )

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            deadline_term = sum_clients(airtime_by_x * (residual_s / deadline_diagonal)[:, None])
            step = -solve_positions(gradients[0] + width * deadline_term)
            return (step,), materialise_on_cpu(matvec(airtime_by_x, width * step))

        return (energy_j - saving_by_x,), solve
