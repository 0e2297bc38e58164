"""The powers' Newton step under perfect SIC or OMA, in O(N).

With y = log SINR and L = log(noise + interference), a client passes L + log(1 + e^y) on to the
one decoded before it. That is a control problem with one scalar state, which a Riccati sweep
solves. A new sub-channel starts that state afresh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.game.optimal.program import POWER, PerClient, Program, Uplink, uplink_at
from jdtfl.numerics.batching import along_clients, sums_before

# From the gradients in the positions and the deadlines' residuals, to steps in position and busy_s.
Solver = Callable[[tuple[Array, ...], Array], tuple[tuple[Array, ...], Array]]


class Slopes(NamedTuple):
    """Derivatives in y, of log(1 + e^y) and of the upload time."""

    rate: PerClient
    time: PerClient
    time_second: PerClient


def slopes_at(program: Program, uplink: Uplink) -> Slopes:
    rate = uplink.sinr / (1 + uplink.sinr)
    elasticity = rate * uplink.upload_s / program.nat_s
    time = -uplink.upload_s * elasticity
    return Slopes(rate, time, time * (1 - rate - 2 * elasticity))


def _handed_on(joined: Array | None, value: Array) -> Array:
    """Between a client and the one before it."""
    return value if joined is None else joined * value


class Chain(NamedTuple):
    interferes: bool

    def uplink(self, program: Program, power_w: PerClient, _: None) -> Uplink:
        received = program.uploading * power_w * program.snr_per_w
        if not self.interferes:
            return uplink_at(program, power_w, received)
        noise = jnp.ones_like(received[0])
        interference = sums_before(received, noise, reverse=True, hands_on=program.joined)
        return uplink_at(program, power_w, received / interference)

    def linearise(
        self,
        program: Program,
        uplink: Uplink,
        price: PerClient,
        softness: PerClient,
        barriers: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], Solver]:
        """The gradient of Σ (p + price)·t in x, and a solver for the Newton system.

        `softness` is by how many seconds a deadline yields as its price rises by one, and
        `barriers` the curvature that each box adds in its position.
        """
        slopes, width = slopes_at(program, uplink), program.width[POWER]
        passed = slopes.rate * float(self.interferes)
        power_w, barrier, joined = program.weighed(uplink.power_w), barriers[POWER], program.joined
        energy_j, cross = power_w * uplink.upload_s, power_w * slopes.time
        weight, pull = power_w + price, slopes.time / softness
        own_yy = weight * slopes.time_second + slopes.time * pull

        def eliminate(state: tuple[Array, Array], client: tuple[Any, ...]) -> tuple[tuple, tuple]:
            w, xx, xy, yy, own_y, width, barrier, joined = client
            # The first and second derivative of the earlier clients' cost in L.
            harm, stiffness = (_handed_on(joined, value) for value in state)
            gradient_y, yy = own_y + harm * w, yy + harm * w * (1 - w)
            if not self.interferes:
                return state, (gradient_y, 1 / (width**2 * (xx + 2 * xy + yy) + barrier), 0 * w)
            inverse = 1 / (width**2 * (xx + 2 * xy + yy + stiffness * w * w) + barrier)
            coupling = width * (stiffness * w * (1 - w) - xy - yy)
            # The Schur complement as a determinant: the usual difference cancels in float32.
            determinant = xx * yy - xy * xy + stiffness * ((xx * (1 - w) + 2 * xy) * (1 - w) + yy)
            stiffness = (
                width**2 * determinant + barrier * (yy + stiffness * (1 - w) ** 2)
            ) * inverse
            return (harm - gradient_y, stiffness), (gradient_y, inverse, coupling)

        zero = jnp.zeros_like(energy_j[0])
        clients = (passed, energy_j, cross, own_yy, weight * slopes.time, width, barrier, joined)
        _, (gradient_y, inverse, coupling) = along_clients(eliminate, (zero, zero), clients)

        def gather(slope: Array, client: tuple[Any, ...]) -> tuple[Array, Array]:
            w, width, inverse, coupling, joined, gradient, push = client
            slope = _handed_on(joined, slope)
            step = -inverse * (gradient + width * (push + slope * w))
            return slope * (1 - w) - push + coupling * step, step

        def spread(shift: Array, client: tuple[Any, ...]) -> tuple[Array, Array]:
            w, width, inverse, coupling, joined, step = client
            later = shift + w * (width * (step - inverse * coupling * shift) - shift)
            return _handed_on(joined, later), shift

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            (gradient,), push = gradients, pull * residual_s
            factors = (passed, width, inverse, coupling, joined)
            if not self.interferes:
                step = -inverse * (gradient + width * push)
                return (step,), slopes.time * width * step
            _, alone = along_clients(gather, zero, (*factors, gradient, push))
            _, shift = along_clients(spread, zero, (*factors, alone), reverse=True)
            step = alone - inverse * coupling * shift
            return (step,), slopes.time * (width * step - shift)

        return (energy_j + gradient_y,), solve
