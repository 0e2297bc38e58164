"""The powers' Newton step where there is no chain: a coupling, imperfect SIC and TDMA, in O(N³)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.game.optimal.chain import Solver, slopes_at
from jdtfl.game.optimal.program import POWER, PerClient, PerPair, Program, Uplink, uplink_at
from jdtfl.numerics.matrices import cholesky, substitute, sum_of_outer, times


def _disturbance(program: Program, power_w: PerClient) -> tuple[PerClient, PerPair]:
    assert program.leak_per_w is not None
    sent_w = program.uploading * power_w
    return sent_w * program.snr_per_w, program.leak_per_w * sent_w[None]


class Dense(NamedTuple):
    """The same two methods as `Chain`."""

    def uplink(self, program: Program, power_w: PerClient, _: None) -> Uplink:
        received, disturbance = _disturbance(program, power_w)
        return uplink_at(program, power_w, received / (1 + disturbance.sum(1)))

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
        identity = jnp.expand_dims(jnp.eye(len(price), dtype=price.dtype), range(2, price.ndim + 1))
        _, disturbance = _disturbance(program, uplink.power_w)
        share = disturbance / (1 + disturbance.sum(1, keepdims=True))
        y_by_x = identity - share
        time_by_x = busy_by_x = slopes.time[:, None] * y_by_x
        if program.waits_for is not None:
            price = (program.waits_for * price[:, None]).sum(0)
            busy_by_x = program.waits_for * time_by_x.sum(0)[None]  # that is diagonal

        energy_j, weight = power_w * uplink.upload_s, power_w + price
        cross, harm = power_w[:, None] * time_by_x, -(weight * slopes.time)[:, None] * share
        hessian = (
            identity * (energy_j + harm.sum(0))[None]
            + (cross + cross.swapaxes(0, 1))
            + sum_of_outer((weight * slopes.time_second)[:, None] * y_by_x, y_by_x)
            - sum_of_outer(harm, share)
            + sum_of_outer(busy_by_x / softness[:, None], busy_by_x)
        )
        upper = cholesky(
            width[:, None] * hessian * width[None] + identity * barrier[None], identity
        )

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            gradient = gradients[0] + width * (busy_by_x * (residual_s / softness)[:, None]).sum(0)
            step = -substitute(upper.swapaxes(0, 1), substitute(upper, gradient, False), True)
            return (step,), times(busy_by_x, width * step)

        return (energy_j + (weight[:, None] * time_by_x).sum(0),), solve
