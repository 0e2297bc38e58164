"""The latency and energy of a decision, (5) to (11), and the check of its constraints (19)."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.follower import best_response
from jdtfl.game.problem import GIGA, Clients, Problem
from jdtfl.game.result import Allocation, Decision, Status, first_cause
from jdtfl.numerics.batching import along_clients, sums_before
from jdtfl.radio.rates import upload_time_s


def constraint_tolerance(dtype: Any) -> float:
    """By how much, relatively, rounding may break a constraint of a feasible cell."""
    return 1e-8 if dtype == jnp.float64 else 2e-5


def lowest_freq_ghz(client: Clients, local_gigacycles: Scalar, compute_s: Scalar) -> Scalar:
    """The cheapest frequency that finishes within `compute_s`, or f_max if none does."""
    wanted = local_gigacycles / jnp.maximum(compute_s, 1e-9)
    return jnp.clip(wanted, client.freq_min_ghz, client.freq_max_ghz)


class _Totals(NamedTuple):
    interference: Scalar
    energy_j: Scalar
    slowest_compute_s: Scalar
    slowest_finish_s: Scalar
    beyond_limits: Scalar  # positive once a client has left one of its boxes


def _uploads(
    problem: Problem, power_w: Float[Array, "N"]
) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Upload times, and how long before the deadline each client must have computed."""
    clients, zero = problem.clients, jnp.zeros_like(problem.deadline_s)
    received = problem.if_uploading(clients, power_w * clients.snr_per_w, 0)
    interference = jnp.ones_like(received)
    if problem.access == "noma":
        interference += sums_before(received, zero, reverse=True)
    if problem.sic_residual is not None:
        interference += problem.sic_residual * sums_before(received, zero, reverse=False)
    sinr = received / interference
    upload_s = problem.if_uploading(clients, upload_time_s(sinr, problem.nat_s), 0)
    busy_s = problem.busy_s(upload_s)
    return upload_s, jnp.full_like(busy_s, busy_s.max()) if problem.common else busy_s


def settle(problem: Problem, decision: Decision) -> Allocation:
    """Let the server answer `decision`, and work out its cost and status from scratch.

    Clients stay in decoding order, and an infeasible cell keeps its values.
    """
    clients, zero = problem.clients, jnp.zeros_like(problem.deadline_s)
    slack = 1 + constraint_tolerance(zero.dtype)
    # The usual case needs only the clients decoded later, and so no pass of its own.
    one_pass = not (problem.common or problem.access == "tdma" or problem.sic_residual is not None)
    uploads = None if one_pass else _uploads(problem, decision.power_w)

    def add_client(totals: _Totals, step: tuple[Any, ...]) -> tuple[_Totals, Any]:
        client, times_s, power_w, freq_hz, ratio = step
        power_w = problem.if_uploading(client, power_w, 0)
        ratio = problem.if_uploading(client, ratio, client.ratio_max)
        local = client.gigacycles * jnp.maximum(1 - ratio, 0)
        sinr = power_w * client.snr_per_w / totals.interference
        upload_s, busy_s = (
            times_s or (problem.if_uploading(client, upload_time_s(sinr, problem.nat_s), 0),) * 2
        )
        boxes = [(client.power_min_w, power_w, client.power_max_w), (0, ratio, client.ratio_max)]
        if freq_hz is None:
            freq_ghz = lowest_freq_ghz(client, local, problem.deadline_s - busy_s)
        else:
            freq_ghz = problem.if_uploading(client, freq_hz / GIGA, 1)
            boxes.append((client.freq_min_ghz, freq_ghz, client.freq_max_ghz))
        beyond = functools.reduce(
            jnp.maximum, (jnp.maximum(low / slack - x, x - high * slack) for low, x, high in boxes)
        )
        compute_s = local / freq_ghz
        energy_j = power_w * upload_s + problem.energy_coefficient * local * freq_ghz**2
        totals = _Totals(
            problem.after(totals.interference, client, power_w),
            totals.energy_j + energy_j,
            jnp.maximum(totals.slowest_compute_s, compute_s),
            jnp.maximum(totals.slowest_finish_s, compute_s + busy_s),
            jnp.maximum(totals.beyond_limits, problem.if_uploading(client, beyond, 0)),
        )
        twin = client.gigacycles * ratio + client.fixed_twin_gigacycles
        freq_hz = problem.if_uploading(client, freq_ghz * GIGA, 0)
        return totals, (freq_hz, ratio, twin, compute_s, upload_s)

    totals, (freq_hz, ratio, twin_gigacycles, compute_s, upload_s) = along_clients(
        add_client,
        _Totals(zero + 1, zero, zero, zero, zero),
        (clients, uploads, *decision[:3]),
        reverse=True,
    )
    clients_s = jnp.where(clients.uploading.any(), totals.slowest_finish_s, problem.deadline_s)
    share, latency_s = best_response(twin_gigacycles, problem.server_ghz, clients_s)
    latest_s = problem.deadline_s * slack
    late = totals.slowest_finish_s > latest_s
    status = first_cause(
        (decision.status != int(Status.FEASIBLE), decision.status),
        ((totals.beyond_limits > 0) | ~jnp.isfinite(totals.energy_j), Status.INVALID),
        (late & (totals.slowest_compute_s >= problem.deadline_s / slack), Status.CLIENT_CPU),
        (late, Status.RADIO),
        (latency_s > latest_s, Status.SERVER),
    )
    return Allocation(
        power_w=problem.if_uploading(clients, decision.power_w, 0),
        freq_hz=freq_hz,
        twin_ratio=ratio,
        server_share=share,
        compute_s=compute_s,
        upload_s=upload_s,
        energy_j=totals.energy_j,
        latency_s=latency_s,
        feasible=status == int(Status.FEASIBLE),
        status=status,
        fell_back=jnp.asarray(decision.fell_back, bool),
        iterations=jnp.asarray(decision.iterations, jnp.int32),
        gap_j=jnp.asarray(decision.gap_j, zero.dtype),
    )
