"""Which clients can meet the deadline at all: at v_max, f_max and the least power that serves.

This is exact while the server's budget is slack.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.problem import Clients, Problem
from jdtfl.game.result import Status, first_cause
from jdtfl.numerics.batching import along_clients
from jdtfl.radio.rates import required_sinr, upload_time_s


def _windows_s(problem: Problem) -> tuple[Float[Array, "N"], Bool[Array, "N"]]:
    """The longest time that each client has to upload, and whether its CPU leaves none."""
    compute_s = problem.clients.fastest_compute_s
    too_slow = compute_s >= problem.deadline_s
    if problem.common:
        compute_s = jnp.full_like(compute_s, jnp.where(too_slow, 0, compute_s).max())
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


def _fit_in_turn(
    problem: Problem, senders: Bool[Array, "N"], window_s: Float[Array, "N"]
) -> tuple[Scalar, Float[Array, "N"]]:
    """Under TDMA: whether `senders` can all be served, and powers that none can go below."""
    clients = problem.clients
    upload_s = upload_time_s(clients.power_max_w * clients.snr_per_w, problem.nat_s)
    in_time = problem.busy_s(jnp.where(senders, upload_s, 0)) <= window_s
    return (~senders | in_time).all(), required_sinr(window_s, problem.nat_s) / clients.snr_per_w


def _fit(
    problem: Problem, senders: Bool[Array, "N"], window_s: Float[Array, "N"]
) -> tuple[Scalar, Float[Array, "N"]]:
    if problem.access == "tdma":
        return _fit_in_turn(problem, senders, window_s)
    needed = required_sinr(window_s, problem.nat_s)
    if problem.sic_residual is not None:
        return _fit_despite_residual(problem, senders, needed)
    admitted, power_w = _admit_along_chain(problem, senders, needed)
    return (admitted == senders).all(), power_w


def least_powers(problem: Problem) -> tuple[Scalar, Float[Array, "N"]]:
    """Why no allocation can exist, or FEASIBLE; and powers that none goes below."""
    clients = problem.clients
    window_s, too_slow = _windows_s(problem)
    fits, power_w = _fit(problem, clients.uploading, window_s)
    beyond_reach = jnp.maximum(clients.gigacycles - clients.freq_max_ghz * problem.deadline_s, 0)
    cause = first_cause(
        (jnp.isnan(clients.snr_per_w + clients.gigacycles).any(), Status.INVALID),
        (too_slow.any(), Status.CLIENT_CPU),
        (~fits, Status.RADIO),
        (beyond_reach.sum() > problem.spare_gigacycles, Status.SERVER),
    )
    return cause, power_w


def straggler_causes(problem: Problem) -> Int[Array, "N"]:
    """FEASIBLE for a client that is admitted, else RADIO or CLIENT_CPU.

    Clients are admitted one by one, from the last decoded to the first, or under TDMA from the
    strongest. One that does not fit beside those already in stays silent and disturbs nobody.
    """
    window_s, too_slow = _windows_s(problem)
    candidates = problem.clients.uploading & ~too_slow
    if problem.access != "tdma" and problem.sic_residual is None:
        needed = required_sinr(window_s, problem.nat_s)
        admitted, _ = _admit_along_chain(problem, candidates, needed)
    else:

        def consider(admitted: Array, n: Array) -> tuple[Array, None]:
            more = admitted.at[n].set(candidates[n])
            return jnp.where(_fit(problem, more, window_s)[0], more, admitted), None

        clients, nobody = jnp.arange(len(candidates)), jnp.zeros_like(candidates)
        admitted, _ = along_clients(consider, nobody, clients, reverse=problem.access != "tdma")
    return first_cause((too_slow, Status.CLIENT_CPU), (candidates & ~admitted, Status.RADIO))
