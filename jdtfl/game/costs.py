"""The latency (17) and energy (18) of a decision, and the check of its constraints (19)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.clients import GIGA, Clients, ClientValue
from jdtfl.game.equations import (
    compute_energy_j,
    compute_time_s,
    local_gigacycles,
    twin_gigacycles,
    twin_time_s,
    upload_energy_j,
)
from jdtfl.game.follower import best_response
from jdtfl.game.problem import Problem
from jdtfl.game.result import Allocation, Decision, Status, first_status
from jdtfl.game.uplinks.base import Uplink
from jdtfl.numerics.batching import scan_clients
from jdtfl.numerics.fusion import materialise_on_cpu, running_maximum
from jdtfl.radio.rates import received_power

_ONE_HZ_IN_GHZ = 1 / GIGA


def constraint_tolerance(dtype: Any) -> float:
    """Return the relative amount by which rounding may break a constraint of a feasible cell."""
    return 1e-8 if dtype == jnp.float64 else 2e-5


def lowest_freq_ghz(
    clients: Clients, gigacycles: ClientValue, available_s: ClientValue
) -> ClientValue:
    """Return the lowest CPU frequency that finishes some work in time, the solution of (34).

    That is f = C / A within [f_min, f_max], so it is f_max if no frequency is fast enough.

    Args:
        clients: The clients, for their limits.
        gigacycles: The local work C.
        available_s: The time A that is left for computing.
    """
    needed_ghz = gigacycles / jnp.maximum(available_s, 1e-9)
    return jnp.clip(needed_ghz, clients.freq_min_ghz, clients.freq_max_ghz)


def all_twins_time_s(problem: Problem, twin_ratio: Float[Array, "N"]) -> Scalar:
    """Return the time that all twins take together on the server's whole CPU, equation (28)."""
    clients = problem.clients
    work = twin_gigacycles(clients.gigacycles, twin_ratio, clients.fixed_twin_gigacycles)
    return twin_time_s(work.sum(), problem.server_ghz)


def upload_ends_s(problem: Problem, allocation: Allocation) -> Float[Array, "N"]:
    """Return when each client's upload ends, or 0 if it has none."""
    ready_s = allocation.compute_s
    if problem.common_start:
        ready_s = jnp.broadcast_to(ready_s.max(), ready_s.shape)
    starts_s = problem.uplink.upload_starts_s(problem.clients, ready_s, allocation.upload_s)
    return problem.clients.if_uploading(starts_s + allocation.upload_s, 0)


class _UploadTimes(NamedTuple):
    """A client's SINR and upload time, and how long before the round's end it must be ready."""

    sinr: ClientValue
    upload_s: ClientValue
    airtime_s: ClientValue


class _Totals(NamedTuple):
    """Sums and maxima over the clients so far, from the last decoded on."""

    interference: Scalar
    energy_j: Scalar
    slowest_compute_s: Scalar
    slowest_finish_s: Scalar
    limit_violation: Scalar  # This is positive once a client has broken one of its limits.


def _all_upload_times(
    problem: Problem, power_w: Float[Array, "N"], band_share: Float[Array, "N"]
) -> _UploadTimes:
    upload_s = problem.uplink.upload_times_s(problem.clients, power_w, band_share)
    airtime_s = problem.uplink.airtime_s(problem.clients, upload_s)
    if problem.common_start:
        airtime_s = jnp.broadcast_to(airtime_s.max(), airtime_s.shape)
    return _UploadTimes(
        problem.uplink.sinr(problem.clients, power_w, band_share), upload_s, airtime_s
    )


def _one_upload_time(
    uplink: Uplink, client: Clients, power_w: Scalar, interference: Scalar
) -> _UploadTimes:
    sinr = client.if_uploading(received_power(power_w, client.snr_per_w), 1) / interference
    upload_s = uplink.upload_time_s(client, sinr)
    return _UploadTimes(sinr, upload_s, upload_s)


def _limit_violation(ranges: Sequence[tuple[Any, Array, Array]], dtype: Any) -> Array:
    """Return a positive number if any (minimum, value, maximum) is out of order beyond rounding."""
    margin = 1 + constraint_tolerance(dtype)
    violations = (jnp.maximum(low / margin - x, x - high * margin) for low, x, high in ranges)
    return functools.reduce(jnp.maximum, violations)


def _add_client(
    problem: Problem, end_s: Scalar, totals: _Totals, step: tuple[Any, ...]
) -> tuple[_Totals, tuple[Array, ...]]:
    """Apply equations (5) to (11) to one client, and add it to the totals."""
    client, times, power_w, freq_hz, twin_ratio = step
    power_w = client.if_uploading(power_w, 0)
    twin_ratio = client.if_uploading(twin_ratio, client.twin_max_ratio)
    local = local_gigacycles(client.gigacycles, twin_ratio)
    if times is None:
        times = _one_upload_time(problem.uplink, client, power_w, totals.interference)

    ranges = [
        (client.power_min_w, power_w, client.power_max_w),
        (0, twin_ratio, client.twin_max_ratio),
    ]
    if freq_hz is None:
        freq_ghz = lowest_freq_ghz(client, local, end_s - times.airtime_s)
    else:
        freq_ghz = client.if_uploading(freq_hz / GIGA, 1)
        ranges.append((client.freq_min_ghz, freq_ghz, client.freq_max_ghz))
        # A frequency of 0 then makes the client very late, and not NaN.
        freq_ghz = jnp.maximum(freq_ghz, _ONE_HZ_IN_GHZ)
    violation = _limit_violation(ranges, problem.deadline_s.dtype)

    compute_s = compute_time_s(local, freq_ghz)
    upload_j = upload_energy_j(power_w, times.upload_s)
    energy_j = upload_j + compute_energy_j(local, freq_ghz, problem.gigacycle_j)
    totals = _Totals(
        problem.uplink.next_interference(totals.interference, client, power_w),
        totals.energy_j + energy_j,
        running_maximum(totals.slowest_compute_s, compute_s),
        running_maximum(totals.slowest_finish_s, compute_s + times.airtime_s),
        running_maximum(totals.limit_violation, client.if_uploading(violation, 0)),
    )
    twin_work = twin_gigacycles(client.gigacycles, twin_ratio, client.fixed_twin_gigacycles)
    freq_hz = client.if_uploading(freq_ghz * GIGA, 0)
    sinr = client.if_uploading(times.sinr, 0)
    return totals, (freq_hz, twin_ratio, twin_work, compute_s, times.upload_s, sinr, energy_j)


def _status(
    problem: Problem,
    decision: Decision,
    totals: _Totals,
    band_share: Float[Array, "N"],
    latency_s: Scalar,
) -> Scalar:
    """Check the constraints of (19), and return the `Status` of the first that is broken."""
    margin = 1 + constraint_tolerance(problem.deadline_s.dtype)
    latest_s = problem.deadline_s * margin
    is_late = totals.slowest_finish_s > latest_s
    is_invalid = problem.invalid | (totals.limit_violation > 0) | ~jnp.isfinite(totals.energy_j)
    if problem.uplink.allocates_bandwidth:
        is_invalid |= (band_share.sum() > margin) | (band_share < 0).any()
    is_unreached = []
    if (downlink := problem.downlink) is not None:
        is_unreached = [(~problem.invalid & (downlink.time_s >= downlink.deadline_s), Status.RADIO)]
    return first_status(
        *is_unreached,
        (decision.status != int(Status.FEASIBLE), decision.status),
        (is_invalid, Status.INVALID),
        (is_late & (totals.slowest_compute_s >= problem.deadline_s / margin), Status.CLIENT_CPU),
        (is_late, Status.RADIO),
        (latency_s > latest_s, Status.SERVER),
    )


def evaluate_costs(problem: Problem, decision: Decision) -> Allocation:
    """Let the server respond to the clients' decision, and compute the cost and the status.

    The latency is T = max(t_cmp + t_com, t_twin) over the clients, equation (17). The energy is E =
    Σ (e_cmp + e_com), equation (18). Every scheme is judged by this one function.

    Args:
        problem: The cell and its settings.
        decision: The clients' powers, frequencies and twin ratios, in decoding order.

    Returns:
        The `Allocation` in decoding order, for uploads without errors. An infeasible one keeps its
        values.
    """
    clients, uplink = problem.clients, problem.uplink
    zero = jnp.zeros_like(problem.deadline_s)
    end_s = problem.deadline_s if decision.end_s is None else decision.end_s
    band_share = uplink.band_shares(clients, decision.band_share)
    # In the paper's case an upload depends only on the clients so far, so one pass does it all.
    is_one_pass = uplink.is_sequential and not problem.common_start
    times = None if is_one_pass else _all_upload_times(problem, decision.power_w, band_share)
    totals, (freq_hz, twin_ratio, twin_work, compute_s, upload_s, sinr, energy_j) = scan_clients(
        functools.partial(_add_client, problem, end_s),
        _Totals(zero + 1, zero, zero, zero, zero),
        (clients, times, decision.power_w, decision.freq_hz, decision.twin_ratio),
        reverse=True,
    )

    clients_s = jnp.where(clients.uploading.any(), totals.slowest_finish_s, problem.deadline_s)
    server_share, latency_s = best_response(twin_work, problem.server_ghz, clients_s)
    status = _status(problem, decision, totals, band_share, latency_s)
    status, latency_s = materialise_on_cpu((status, problem.with_downlink(latency_s)))
    rate_bps = uplink.rate_bps(sinr, band_share * problem.bandwidth_hz)
    return Allocation(
        power_w=clients.if_uploading(decision.power_w, 0),
        freq_hz=freq_hz,
        twin_ratio=twin_ratio,
        server_share=server_share,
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
        sinr=sinr,
        rate_bps=rate_bps if problem.capacity_share is None else rate_bps * problem.capacity_share,
        client_energy_j=energy_j,
        packet_error_rate=jnp.zeros_like(sinr),
        mse=zero,
        denoising_factor_w=jnp.zeros_like(sinr),
        decoding_rank=uplink.decoding_rank(clients),
        subchannel=jnp.zeros(sinr.shape, jnp.int32),
    )
