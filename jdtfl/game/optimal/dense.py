"""The powers' Newton step where there is no chain: a coupling, imperfect SIC and TDMA, in O(N³)."""

from typing import NamedTuple

from jaxtyping import Array

from jdtfl.game.optimal.chain import Solver, slopes_at
from jdtfl.game.optimal.program import POWER, PerClient, PerPair, Program, Uplink, uplink_at
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.matrices import cholesky_solver, identity_like, row_sums, sum_of_outer, times
from jdtfl.numerics.storing import stored_on_cpu


def _disturbance(program: Program, power_w: PerClient) -> tuple[PerClient, PerPair]:
    assert program.leak_per_w is not None
    sent_w = program.uploading * power_w
    return sent_w * program.snr_per_w, program.leak_per_w * sent_w[None]


class Dense(NamedTuple):
    """The same two methods as `Chain`."""

    def uplink(self, program: Program, power_w: PerClient, _: None) -> Uplink:
        received, disturbance = _disturbance(program, power_w)
        return uplink_at(program, power_w, received / (1 + row_sums(disturbance)))

    def linearise(
        self,
        program: Program,
        uplink: Uplink,
        price: PerClient,
        softness: PerClient,
        barriers: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], Solver]:
        power_w, barrier = program.weighed(uplink.power_w), barriers[POWER]
        slopes, width = slopes_at(program, uplink), program.width[POWER]
        identity = identity_like(price)
        _, disturbance = _disturbance(program, uplink.power_w)
        y_by_x = stored_on_cpu(identity - disturbance * (1 / (1 + row_sums(disturbance)))[:, None])
        if (waits_for := program.waits_for) is not None:
            price = sum_clients(waits_for * price[:, None])
        energy_j, weight = power_w * uplink.upload_s, power_w + price
        harm, bend = stored_on_cpu((-weight * slopes.time, weight * slopes.time_second))
        gradient_y = stored_on_cpu(sum_clients(harm[:, None] * y_by_x))

        # The Hessian of y is that of −log Σ e^x, here in terms of y_by_x = identity − shares.
        cross = (power_w * slopes.time + harm)[:, None] * y_by_x
        cross = stored_on_cpu(cross + cross.swapaxes(0, 1))
        hessian = identity * (energy_j - gradient_y)[None] + cross
        if waits_for is None:
            busy_by_x = slopes.time[:, None] * y_by_x
            bend += slopes.time**2 / softness
            hessian += sum_of_outer((bend - harm)[:, None] * y_by_x, y_by_x)
        else:  # y_by_x is diagonal, since no two clients send at once
            own = stored_on_cpu(row_sums(y_by_x))
            busy_by_x = waits_for * (slopes.time * own)[None]
            hessian += identity * ((bend - harm) * own**2)[None]
            hessian += sum_of_outer(busy_by_x * (1 / softness)[:, None], busy_by_x)
        solved = cholesky_solver(width[:, None] * hessian * width[None] + identity * barrier[None])

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            push = sum_clients(busy_by_x * (residual_s / softness)[:, None])
            step = -solved(gradients[0] + width * push)
            return (step,), stored_on_cpu(times(busy_by_x, width * step))

        return (energy_j - gradient_y,), solve
