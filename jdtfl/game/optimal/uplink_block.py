"""The interface between the interior-point method and the uplink.

The uplink's variables, which are the log powers and any band shares, form one block of the Newton
system. Its structure depends on how the clients interfere, so each structure has its own solver.
"""

from typing import NamedTuple, Protocol

from jaxtyping import Array

from jdtfl.game.optimal.program import PerClient, Program
from jdtfl.numerics.fusion import materialise_on_cpu
from jdtfl.numerics.matrices import matvec
from jdtfl.radio.rates import upload_time_s


class UplinkState(NamedTuple):
    """The uplink at some powers and band shares.

    Attributes:
        power_w: The transmit powers.
        sinr: The linear SINRs.
        upload_s: The upload times.
        airtime_s: How long before the end of the round each client must have computed.
        band_share: The shares of the band, if they are variables.
    """

    power_w: PerClient
    sinr: PerClient
    upload_s: PerClient
    airtime_s: PerClient
    band_share: PerClient | None = None


class BlockSolver(Protocol):
    """A solver for the uplink's block of one Newton system."""

    def __call__(
        self, gradients: tuple[Array, ...], residual_s: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """Return the steps in the positions of the uplink's variables, and in the airtimes.

        Args:
            gradients: The barrier problem's gradient in each of those positions.
            residual_s: The residual of each client's deadline constraint.
        """


class UplinkBlock(Protocol):
    """What the interior-point method needs from an uplink. An implementation must be hashable."""

    def evaluate(
        self, program: Program, power_w: PerClient, band_share: PerClient | None
    ) -> UplinkState:
        """Return the SINRs and times at these powers and band shares."""

    def linearise(
        self,
        program: Program,
        state: UplinkState,
        multiplier: PerClient,
        deadline_diagonal: PerClient,
        barrier_curvature: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], BlockSolver]:
        """Differentiate the uplink's terms Σ (p·t + λ·airtime) of the Lagrangian.

        Args:
            program: The convex program.
            state: The uplink at the current iterate.
            multiplier: The multipliers λ of the deadline constraints.
            deadline_diagonal: The seconds by which each deadline's residual falls as its λ rises by
                1. Eliminating λ adds the inverse of this as a curvature in the airtime.
            barrier_curvature: The curvature that each variable's box adds in its position.

        Returns:
            The gradient in the log powers and in any band shares, and the solver for the block.
        """


def state_at_sinr(program: Program, power_w: PerClient, sinr: PerClient) -> UplinkState:
    """Return the state of an uplink with fixed bands, given its SINRs."""
    upload_s = program.uploading * upload_time_s(sinr, program.unit_upload_s)
    if program.slot_order is None:
        return UplinkState(power_w, sinr, upload_s, upload_s)
    airtime_s = materialise_on_cpu(matvec(program.slot_order, upload_s))
    return UplinkState(power_w, sinr, upload_s, airtime_s)


class SinrDerivatives(NamedTuple):
    """Derivatives with respect to y = log SINR.

    Attributes:
        rate: The first derivative of the spectral efficiency log(1 + e^y).
        time: The first derivative of the upload time.
        time_second: The second derivative of the upload time.
    """

    rate: PerClient
    time: PerClient
    time_second: PerClient


def sinr_derivatives(program: Program, state: UplinkState) -> SinrDerivatives:
    """Return the derivatives of each client's rate and upload time in its log SINR."""
    rate = state.sinr / (1 + state.sinr)
    elasticity = rate * state.upload_s / program.unit_upload_s
    time = -state.upload_s * elasticity
    return SinrDerivatives(rate, time, time * (1 - rate - 2 * elasticity))
