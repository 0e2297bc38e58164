"""The latency and energy of a decision, (5) to (11), and the check of its constraints (19)."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.follower import best_response
from jdtfl.game.problem import GIGA, Clients, Each, Problem
from jdtfl.game.result import Allocation, Decision, Status, first_cause
from jdtfl.numerics.batching import along_clients
from jdtfl.numerics.derivatives import positive_part
from jdtfl.numerics.elementary import larger
from jdtfl.numerics.matrices import times
from jdtfl.numerics.storing import stored_on_cpu
from jdtfl.radio.rates import upload_time_s

_ONE_HZ = 1 / GIGA


def constraint_tolerance(dtype: Any) -> float:
    """By how much, relatively, rounding may break a constraint of a feasible cell."""
    return 1e-8 if dtype == jnp.float64 else 2e-5


def lowest_freq_ghz(client: Clients, local_gigacycles: Each, compute_s: Each) -> Each:
    """The cheapest frequency that finishes within `compute_s`, or f_max if none does."""
    wanted = local_gigacycles / jnp.maximum(compute_s, 1e-9)
    return jnp.clip(wanted, client.freq_min_ghz, client.freq_max_ghz)


def twin_gigacycles(problem: Problem, twin_ratio: Float[Array, "N"]) -> Float[Array, "N"]:
    """Return the server's work for each client's twin."""
    return problem.clients.gigacycles * twin_ratio + problem.clients.fixed_twin_gigacycles


def twins_s(problem: Problem, twin_ratio: Float[Array, "N"]) -> Scalar:
    """How long the twins take on all of the server's CPU."""
    return twin_gigacycles(problem, twin_ratio).sum() / problem.server_ghz


def upload_starts_s(
    problem: Problem, ready_s: Float[Array, "N"], upload_s: Float[Array, "N"]
) -> Float[Array, "N"]:
    if problem.access != "tdma":
        return ready_s
    # A slot starts once every earlier client is ready and all slots from that one on are over.
    earlier = problem.waits_for().T
    before_s = times(earlier * (1 - jnp.eye(len(earlier), dtype=earlier.dtype)), upload_s)
    waits_s = before_s[:, None] - before_s[None]
    return jnp.where(earlier > 0, ready_s[None] + waits_s, 0).max(1)


def finish_s(problem: Problem, outcome: Allocation) -> Float[Array, "N"]:
    """When each client's upload ends; zero if it has none."""
    ready_s = outcome.compute_s
    if problem.common:
        ready_s = jnp.broadcast_to(ready_s.max(), ready_s.shape)
    ends_s = upload_starts_s(problem, ready_s, outcome.upload_s) + outcome.upload_s
    return problem.if_uploading(problem.clients, ends_s, 0)


class _Totals(NamedTuple):
    interference: Scalar
    energy_j: Scalar
    slowest_compute_s: Scalar
    slowest_finish_s: Scalar
    beyond_limits: Scalar  # positive once a client has left one of its boxes


def _band_shares(problem: Problem, decision: Decision) -> Float[Array, "N"]:
    uploading = problem.clients.uploading
    if problem.access != "fdma":
        return jnp.where(uploading, problem.band_share, 0)
    equal = 1 / jnp.maximum(uploading.sum(dtype=problem.band_share.dtype), 1)
    return jnp.where(uploading, equal if decision.band_share is None else decision.band_share, 0)


def _uploads(
    problem: Problem, power_w: Float[Array, "N"], band_share: Float[Array, "N"]
) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Upload times, and how long before the end each client must have computed."""
    upload_s = problem.upload_s(power_w, band_share if problem.access == "fdma" else None)
    busy_s = problem.busy_s(upload_s)
    return upload_s, jnp.broadcast_to(busy_s.max(), busy_s.shape) if problem.common else busy_s


def settle(problem: Problem, decision: Decision) -> Allocation:
    """Let the server answer `decision`, and work out its cost and status from scratch.

    Clients stay in decoding order, and an infeasible cell keeps its values.
    """
    clients, zero = problem.clients, jnp.zeros_like(problem.deadline_s)
    slack = 1 + constraint_tolerance(zero.dtype)
    end_s = problem.deadline_s if decision.end_s is None else decision.end_s
    band_share = _band_shares(problem, decision)
    # The usual case needs only the clients decoded later, and so no pass of its own.
    one_pass = problem.is_chain and not problem.common
    uploads = None if one_pass else _uploads(problem, decision.power_w, band_share)

    def add_client(totals: _Totals, step: tuple[Any, ...]) -> tuple[_Totals, Any]:
        client, times_s, power_w, freq_hz, ratio = step
        power_w = problem.if_uploading(client, power_w, 0)
        ratio = problem.if_uploading(client, ratio, client.ratio_max)
        local = client.gigacycles * positive_part(1 - ratio)
        if times_s is None:
            sinr = problem.if_uploading(client, power_w * client.snr_per_w, 1) / totals.interference
            own_s = upload_time_s(sinr, problem.nat_s_of(client))
            times_s = (problem.if_uploading(client, own_s, 0),) * 2
        upload_s, busy_s = times_s
        boxes = [(client.power_min_w, power_w, client.power_max_w), (0, ratio, client.ratio_max)]
        if freq_hz is None:
            freq_ghz = lowest_freq_ghz(client, local, end_s - busy_s)
        else:
            freq_ghz = problem.if_uploading(client, freq_hz / GIGA, 1)
            boxes.append((client.freq_min_ghz, freq_ghz, client.freq_max_ghz))
            freq_ghz = jnp.maximum(freq_ghz, _ONE_HZ)  # a CPU at rest is very late, and not NaN
        beyond = functools.reduce(
            jnp.maximum, (jnp.maximum(low / slack - x, x - high * slack) for low, x, high in boxes)
        )
        compute_s = local / freq_ghz
        energy_j = power_w * upload_s + problem.energy_coefficient * local * freq_ghz**2
        totals = _Totals(
            problem.after(totals.interference, client, power_w),
            totals.energy_j + energy_j,
            larger(totals.slowest_compute_s, compute_s),
            larger(totals.slowest_finish_s, compute_s + busy_s),
            larger(totals.beyond_limits, problem.if_uploading(client, beyond, 0)),
        )
        twin = client.gigacycles * ratio + client.fixed_twin_gigacycles
        freq_hz = problem.if_uploading(client, freq_ghz * GIGA, 0)
        return totals, (freq_hz, ratio, twin, compute_s, upload_s)

    totals, (freq_hz, ratio, twins, compute_s, upload_s) = along_clients(
        add_client,
        _Totals(zero + 1, zero, zero, zero, zero),
        (clients, uploads, *decision[:3]),
        reverse=True,
    )
    clients_s = jnp.where(clients.uploading.any(), totals.slowest_finish_s, problem.deadline_s)
    share, latency_s = best_response(twins, problem.server_ghz, clients_s)
    latest_s = problem.deadline_s * slack
    late = totals.slowest_finish_s > latest_s
    invalid = problem.invalid | (totals.beyond_limits > 0) | ~jnp.isfinite(totals.energy_j)
    if problem.access == "fdma":
        invalid |= (band_share.sum() > slack) | (band_share < 0).any()
    status = first_cause(
        (decision.status != int(Status.FEASIBLE), decision.status),
        (invalid, Status.INVALID),
        (late & (totals.slowest_compute_s >= problem.deadline_s / slack), Status.CLIENT_CPU),
        (late, Status.RADIO),
        (latency_s > latest_s, Status.SERVER),
    )
    status, latency_s = stored_on_cpu((status, latency_s))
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
        objective=problem.objective(totals.energy_j, latency_s),
        band_share=band_share,
    )
