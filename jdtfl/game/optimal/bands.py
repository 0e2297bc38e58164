"""The Newton step of powers and band shares under FDMA, in O(N).

With z = log share, an upload's log time is −z − ρ(x − z), where ρ is the log rate for each hertz.
Clients meet only in the sum of their shares, which is 1 at the optimum and is kept there.
"""

from typing import NamedTuple

from jaxtyping import Array

from jdtfl.game.optimal.chain import Solver
from jdtfl.game.optimal.program import POWER, SHARE, PerClient, Program, Uplink
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.storing import stored_on_cpu
from jdtfl.radio.bands import saturation
from jdtfl.radio.rates import upload_time_s


def _safe(program: Program, share: PerClient | None) -> PerClient:
    assert share is not None
    return share + (1 - program.uploading)


def _own_leak(program: Program, power_w: PerClient) -> Array | float:
    return 0 if program.own_leak_per_w is None else program.own_leak_per_w * power_w


class Bands(NamedTuple):
    """The same two methods as `Chain`, for two variables."""

    def uplink(self, program: Program, power_w: PerClient, share: PerClient | None) -> Uplink:
        width = _safe(program, share)
        sinr = power_w * program.snr_per_w / (width + _own_leak(program, power_w))
        upload_s = program.uploading * upload_time_s(sinr, program.nat_s / width)
        return Uplink(power_w, sinr, upload_s, upload_s, share)

    def linearise(
        self,
        program: Program,
        uplink: Uplink,
        price: PerClient,
        softness: PerClient,
        barriers: tuple[PerClient, ...],
    ) -> tuple[tuple[PerClient, ...], Solver]:
        """The gradient in the shares has the band's price added, which makes its mean zero."""
        share, time_s, sinr = _safe(program, uplink.band_share), uplink.upload_s, uplink.sinr
        width, per_z = program.width[POWER], share / 2  # the share's box is 2 wide
        nats = program.nat_s / (share * time_s + (1 - program.uploading))
        flat = stored_on_cpu(saturation(sinr, nats))
        # ρ′, 1 − ρ′ and −ρ″, with no difference that could cancel.
        by_x, by_z, bend = 1 - flat, flat, sinr / (1 + sinr) - flat
        if program.own_leak_per_w is not None:
            leak = _own_leak(program, uplink.power_w)
            noise, leak = share / (share + leak), leak / (share + leak)
            by_x, by_z, bend = by_x * noise, by_z * noise + leak, bend * noise + leak
        energy_j, waiting_j = program.weighed(uplink.power_w) * time_s, price * time_s
        worth_j = (energy_j + waiting_j) * by_z  # of a relative rise in the share

        # The Hessian in (x, z) is across·(1, −1)² + along·(by_x, by_z)², and a diagonal.
        across = energy_j * by_z**2 + (energy_j + waiting_j) * by_x * bend
        along = waiting_j + time_s**2 / softness
        own_x, own_z = barriers[POWER], worth_j + barriers[SHARE] * per_z**2
        xx, zz = across + along * by_x**2, across + along * by_z**2 + own_z
        inverse = 1 / (width**2 * (across * along + own_z * xx) + own_x * zz)
        xx, zz = (width**2 * xx + own_x) * inverse, zz * inverse
        xz = width * (along * by_x * by_z - across) * inverse
        pull = time_s / softness * inverse
        pull_x = pull * width * (across + by_x * own_z)
        pull_z = pull * (width**2 * across + by_z * own_x)
        xx, zz, xz, pull_x, pull_z = stored_on_cpu((xx, zz, xz, pull_x, pull_z))
        taken = program.uploading * share
        per_band = 1 / sum_clients(taken**2 * xx)

        def solve(gradients: tuple[Array, ...], residual_s: Array) -> tuple[tuple, Array]:
            of_x, of_z = gradients[0], gradients[1] * per_z
            x = pull_x * residual_s - zz * of_x + xz * of_z
            z = pull_z * residual_s + xz * of_x - xx * of_z
            band_price = taken * stored_on_cpu(sum_clients(taken * z) * per_band)[None]
            x, z = stored_on_cpu((x + xz * band_price, z - xx * band_price))
            return (x, z * per_z), -time_s * (by_x * width * x + by_z * z)

        gradient_share = program.uploading * sum_clients(worth_j)[None] - worth_j / share
        return (energy_j * by_z - waiting_j * by_x, gradient_share), solve
