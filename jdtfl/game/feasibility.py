"""Which clients can meet the deadline at all: at v_max, f_max and the least power that serves.

This is exact while the server's budget is slack.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.problem import Clients, Problem
from jdtfl.game.result import Status, first_cause
from jdtfl.numerics.batching import along_clients
from jdtfl.numerics.matrices import least_fixed_point
from jdtfl.radio.bands import least_share
from jdtfl.radio.rates import required_sinr


def _windows_s(problem: Problem) -> tuple[Float[Array, "N"], Bool[Array, "N"]]:
    """The longest time that each client has to upload, and whether its CPU leaves none."""
    compute_s = problem.clients.fastest_compute_s
    too_slow = compute_s >= problem.deadline_s
    if problem.common:
        compute_s = jnp.broadcast_to(jnp.where(too_slow, 0, compute_s).max(), compute_s.shape)
    return problem.deadline_s - compute_s, too_slow


def _admit_along_chain(
    problem: Problem, candidates: Bool[Array, "N"], needed: Float[Array, "N"]
) -> tuple[Bool[Array, "N"], Float[Array, "N"]]:
    def admit(interference: Array, step: tuple[Clients, Array, Array]) -> tuple[Array, tuple]:
        client, candidate, needed = step
        power_w = jnp.maximum(needed * interference / client.snr_per_w, client.power_min_w)
        admitted = candidate & (power_w <= client.power_max_w)
        sent_w = jnp.where(admitted, power_w, 0)
        return problem.after(interference, client, sent_w), (admitted, power_w)

    noise = jnp.ones_like(problem.deadline_s)
    return along_clients(admit, noise, (problem.clients, candidates, needed), reverse=True)[1]


def _fit_despite_residual(
    problem: Problem, senders: Bool[Array, "N"], needed: Float[Array, "N"]
) -> tuple[Scalar, Float[Array, "N"]]:
    """Under imperfect SIC: whether `senders` can all be served, and their least powers.

    Given the total received power, the chain gives each client's, and so a new total. That map is
    convex and has at most N + 1 linear pieces, so Newton's method from zero lands on its least
    fixed point.
    """
    clients, residual = problem.clients, problem.sic_residual
    zero = jnp.zeros_like(problem.deadline_s)

    def received_given(total: Array) -> tuple[Array, Array]:
        def add(later: Array, step: tuple[Clients, Array, Array]) -> tuple[Array, Array]:
            client, sends, needed = step
            own = needed * (1 + residual * total + (1 - residual) * later) / (1 + needed * residual)
            own = jnp.maximum(own, client.power_min_w * client.snr_per_w)
            return later + jnp.where(sends, own, 0), own

        return along_clients(add, zero, (clients, senders, needed), reverse=True)

    def newton(_: Array, total: Array) -> Array:
        (image, _), (slope, _) = jax.jvp(received_given, (total,), (zero + 1,))
        return jnp.where(slope < 1, total + jnp.maximum(image - total, 0) / (1 - slope), total)

    total = jax.lax.fori_loop(0, len(needed) + 1, newton, zero)
    image, received = received_given(total)
    power_w = received / clients.snr_per_w
    within = ~senders | (power_w <= clients.power_max_w * (1 + 4 * jnp.finfo(zero.dtype).eps))
    return within.all() & (image <= total * (1 + 64 * jnp.finfo(zero.dtype).eps)), power_w


def _fit_coupled(
    problem: Problem, senders: Bool[Array, "N"], needed: Float[Array, "N"]
) -> tuple[Scalar, Float[Array, "N"]]:
    """Under any coupling: whether `senders` can all be served, and their least powers."""
    clients = problem.clients
    # In units of p_max, so that a need above 1 is out of reach.
    per_noise = jnp.where(senders, needed / (clients.snr_per_w * clients.power_max_w), 0)
    most_w = jnp.where(senders, clients.power_max_w, 0)
    loop_gains = per_noise[:, None] * (problem.leak_per_w() * most_w[None])
    least = jnp.where(senders, clients.power_min_w / clients.power_max_w, 0)
    power = least_fixed_point(loop_gains, per_noise, least)
    fits = (power <= 1 + 4 * jnp.finfo(power.dtype).eps).all()
    return fits, jnp.where(fits, power, 1) * clients.power_max_w


def _alone_w(problem: Problem, window_s: Float[Array, "N"]) -> Float[Array, "N"]:
    """The least power on the whole band and with no interference, which none can go below."""
    return required_sinr(window_s, problem.nat_s_of(problem.clients)) / problem.clients.snr_per_w


def _least_shares(problem: Problem, window_s: Float[Array, "N"]) -> Float[Array, "N"]:
    clients, own_leak = problem.clients, problem.own_leak_per_w()
    return least_share(
        clients.power_max_w * clients.snr_per_w,
        None if own_leak is None else own_leak * clients.power_max_w,
        problem.nat_s_of(clients) / jnp.maximum(window_s, 1e-18),
    )


class Least(NamedTuple):
    """What no allocation goes below."""

    power_w: Float[Array, "N"]
    band_share: Float[Array, "N"] | None = None  # under FDMA


def _fit(
    problem: Problem, senders: Bool[Array, "N"], window_s: Float[Array, "N"]
) -> tuple[Scalar, Least]:
    """Whether `senders` can all be served."""
    clients = problem.clients
    if problem.access == "tdma":
        upload_s = jnp.where(senders, problem.upload_s(clients.power_max_w, None), 0)
        in_time = problem.busy_s(upload_s) <= window_s
        return (~senders | in_time).all(), Least(_alone_w(problem, window_s))
    if problem.access == "fdma":
        shares = jnp.where(senders, _least_shares(problem, window_s), 0)
        return shares.sum() <= 1, Least(_alone_w(problem, window_s), shares)
    needed = required_sinr(window_s, problem.nat_s_of(clients))
    if problem.is_chain:
        admitted, power_w = _admit_along_chain(problem, senders, needed)
        return (admitted == senders).all(), Least(power_w)
    in_one_band = problem.coupling is None and clients.joined is None
    fits, power_w = (_fit_despite_residual if in_one_band else _fit_coupled)(
        problem, senders, needed
    )
    return fits, Least(power_w)


def least_resources(problem: Problem) -> tuple[Scalar, Least]:
    """Why no allocation can exist, or FEASIBLE; and what none goes below."""
    clients = problem.clients
    window_s, too_slow = _windows_s(problem)
    fits, least = _fit(problem, clients.uploading, window_s)
    beyond_reach = jnp.maximum(clients.gigacycles - clients.freq_max_ghz * problem.deadline_s, 0)
    unknown = jnp.isnan(clients.snr_per_w + clients.gigacycles + problem.nat_s_of(clients)).any()
    cause = first_cause(
        (problem.invalid | unknown, Status.INVALID),
        (too_slow.any(), Status.CLIENT_CPU),
        (~fits, Status.RADIO),
        (beyond_reach.sum() > problem.spare_gigacycles, Status.SERVER),
    )
    return cause, least


def straggler_causes(problem: Problem) -> Int[Array, "N"]:
    """FEASIBLE for a client that is admitted, else RADIO or CLIENT_CPU.

    Clients are admitted one by one, from the last decoded to the first, or under TDMA and FDMA from
    the strongest. One that does not fit beside those already in stays silent and disturbs nobody.
    """
    window_s, too_slow = _windows_s(problem)
    candidates = problem.clients.uploading & ~too_slow
    if problem.is_chain:
        needed = required_sinr(window_s, problem.nat_s_of(problem.clients))
        admitted, _ = _admit_along_chain(problem, candidates, needed)
    elif problem.access == "fdma":

        def share_out(taken: Array, share: Array) -> tuple[Array, Array]:
            fits = taken + share <= 1
            return jnp.where(fits, taken + share, taken), fits

        shares = jnp.where(candidates, _least_shares(problem, window_s), 2)
        _, admitted = along_clients(share_out, jnp.zeros_like(problem.deadline_s), shares)
    else:

        def consider(admitted: Array, n: Array) -> tuple[Array, None]:
            more = admitted.at[n].set(candidates[n])
            return jnp.where(_fit(problem, more, window_s)[0], more, admitted), None

        clients, nobody = jnp.arange(len(candidates)), jnp.zeros_like(candidates)
        admitted, _ = jax.lax.scan(consider, nobody, clients, reverse=problem.access != "tdma")
    return first_cause((too_slow, Status.CLIENT_CPU), (candidates & ~admitted, Status.RADIO))
