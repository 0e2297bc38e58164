"""The uplink's block under FDMA, with powers and band shares, solved in O(N).

With x = log p and z = log share, an upload's log time is −z − ρ(x − z), where ρ is the log of the
spectral efficiency. So each client has a 2 × 2 block. The clients meet only in the sum of their
shares, which is 1 at the optimum and is kept there.
"""

import dataclasses

from jaxtyping import Array

from jdtfl.game.optimal.program import BAND_SHARE, LOG_POWER, PerClient, Program
from jdtfl.game.optimal.uplink_block import BlockSolver, UplinkState
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.fusion import materialise_on_cpu
from jdtfl.radio.rates import bandwidth_elasticity, upload_time_s


def _positive_share(program: Program, band_share: PerClient | None) -> PerClient:
    """Return the shares, with 1 for a client that does not upload, so that they can divide."""
    assert band_share is not None
    return band_share + (1 - program.uploading)


def _self_interference(program: Program, power_w: PerClient) -> Array | float:
    per_w = program.self_interference_per_w
    return 0 if per_w is None else per_w * power_w


def _rate_elasticities(program: Program, state: UplinkState, share: PerClient) -> tuple[Array, ...]:
    """Return ρ′, 1 − ρ′ and a positive factor of −ρ″, without any difference that could cancel.

    The first two are the derivatives of the log rate in x and in z.
    """
    nats = program.unit_upload_s / (share * state.upload_s + (1 - program.uploading))
    by_z = materialise_on_cpu(bandwidth_elasticity(state.sinr, nats))
    by_x = 1 - by_z
    concavity = state.sinr / (1 + state.sinr) - by_z
    if program.self_interference_per_w is None:
        return by_x, by_z, concavity
    own = _self_interference(program, state.power_w)
    from_noise, from_self = share / (share + own), own / (share + own)
    return by_x * from_noise, by_z * from_noise + from_self, concavity * from_noise + from_self


@dataclasses.dataclass(frozen=True)
class BandwidthBlock:
    """The `UplinkBlock` of an uplink that allocates bandwidth."""

    def evaluate(
        self, program: Program, power_w: PerClient, band_share: PerClient | None
    ) -> UplinkState:
        """Return the SINRs and times at these powers and band shares."""
        share = _positive_share(program, band_share)
        sinr = power_w * program.snr_per_w / (share + _self_interference(program, power_w))
        upload_s = program.uploading * upload_time_s(sinr, program.unit_upload_s / share)
        return UplinkState(power_w, sinr, upload_s, upload_s, band_share)

    def linearise(
        self,
        program: Program,
        state: UplinkState,
        multiplier: PerClient,
        deadline_diagonal: PerClient,
        barrier_curvature: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], BlockSolver]:
        """Return the gradients in the log powers and the shares, and the solver for the block.

        The gradient in the shares includes the multiplier of their sum, which makes its mean zero.
        """
        share, time_s = _positive_share(program, state.band_share), state.upload_s
        width = program.width[LOG_POWER]
        position_per_z = share / 2  # The box of a share is 2 wide.
        by_x, by_z, concavity = _rate_elasticities(program, state, share)
        energy_j = program.weighted(state.power_w) * time_s
        delay_j = multiplier * time_s
        saving_by_z = (energy_j + delay_j) * by_z

        # The Hessian in (x, z) is across·(1, −1)² + along·(by_x, by_z)², plus a diagonal.
        across = energy_j * by_z**2 + (energy_j + delay_j) * by_x * concavity
        along = delay_j + time_s**2 / deadline_diagonal
        diagonal_x = barrier_curvature[LOG_POWER]
        diagonal_z = saving_by_z + barrier_curvature[BAND_SHARE] * position_per_z**2
        xx = across + along * by_x**2
        zz = across + along * by_z**2 + diagonal_z

        # These are the entries of its inverse, and that inverse applied to a deadline's residual.
        per_determinant = 1 / (width**2 * (across * along + diagonal_z * xx) + diagonal_x * zz)
        inverse_zz = (width**2 * xx + diagonal_x) * per_determinant
        inverse_xx = zz * per_determinant
        inverse_xz = width * (along * by_x * by_z - across) * per_determinant
        per_residual = time_s / deadline_diagonal * per_determinant
        x_per_residual = per_residual * width * (across + by_x * diagonal_z)
        z_per_residual = per_residual * (width**2 * across + by_z * diagonal_x)
        inverse_zz, inverse_xx, inverse_xz, x_per_residual, z_per_residual = materialise_on_cpu(
            (inverse_zz, inverse_xx, inverse_xz, x_per_residual, z_per_residual)
        )
        used_share = program.uploading * share
        sum_inverse_pivot = 1 / sum_clients(used_share**2 * inverse_zz)

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            gradient_x, gradient_z = gradients[0], gradients[1] * position_per_z
            x = x_per_residual * residual_s - inverse_xx * gradient_x + inverse_xz * gradient_z
            z = z_per_residual * residual_s + inverse_xz * gradient_x - inverse_zz * gradient_z
            # The multiplier of the shares' sum moves so that this sum does not.
            sum_step = materialise_on_cpu(sum_clients(used_share * z) * sum_inverse_pivot)
            correction = used_share * sum_step[None]
            x, z = materialise_on_cpu((x + inverse_xz * correction, z - inverse_zz * correction))
            return (x, z * position_per_z), -time_s * (by_x * width * x + by_z * z)

        gradient_share = program.uploading * sum_clients(saving_by_z)[None] - saving_by_z / share
        return (energy_j * by_z - delay_j * by_x, gradient_share), solve
