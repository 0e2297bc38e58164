"""A lower bound on the optimum under one arrangement, from the optimum under another.

It is the Lagrangian dual of problem (19), and so holds for any prices on the clients' time and on
the server's budget. `upload_bound` chooses the time prices, and bounds the uploads' part. The parts
of the CPUs and of the round's end have closed forms.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.clients import Clients
from jdtfl.game.feasibility import check_feasibility
from jdtfl.game.optimal.upload_bound import Reference, upload_bound
from jdtfl.game.problem import Problem
from jdtfl.game.result import Status
from jdtfl.numerics.batching import map_clients, max_clients, sum_clients
from jdtfl.numerics.elementary import power
from jdtfl.radio.rates import received_power

_TINY = 1e-30


class _LeastUploads(NamedTuple):
    """The least weighted energy of all uploads, and each client's shortest airtime."""

    energy: Scalar
    airtime_s: Float[Array, "N"]


def _least_uploads(problem: Problem) -> _LeastUploads:
    clients, uplink = problem.clients, problem.uplink
    interference = uplink.interference(clients, clients.power_min_w)
    slowest_s, fastest_s = (
        uplink.upload_time_s(clients, received_power(power_w, clients.snr_per_w) / interference)
        for power_w in (clients.power_min_w, clients.power_max_w)
    )
    energy = problem.energy_weight * sum_clients(clients.power_min_w * slowest_s)
    return _LeastUploads(energy, uplink.airtime_s(clients, fastest_s))


def _with_balanced_prices(
    problem: Problem,
    reference: Reference,
    least: _LeastUploads,
    value: Scalar,
    prices: Float[Array, "N"],
) -> tuple[Scalar, Float[Array, "N"]]:
    """Return the uploads' bound and the CPUs' time prices, once the prices add up as they should.

    The Lagrangian is level in a common start, or in a variable end, only at one sum of the prices.
    The bound is concave in them, so it scales down to the least energy. What is added to a price
    counts with the shortest airtime.
    """
    total = jnp.maximum(sum_clients(prices), _TINY)
    if problem.common_start:
        wanted = sum_clients(reference.compute_price)
    else:  # At the deadline, its own multiplier takes up any surplus.
        is_early = reference.end_s < 0.999 * problem.deadline_s
        wanted = jnp.maximum(_end_price(problem, reference), jnp.where(is_early, 0, total))
    share, lacking = jnp.minimum(wanted / total, 1), jnp.maximum(wanted - total, 0)
    value = share * value + (1 - share) * least.energy
    if problem.common_start:
        return value + lacking * max_clients(least.airtime_s), reference.compute_price
    added = lacking * (prices / total)
    return value + sum_clients(added * least.airtime_s), share * prices + added


def _end_price(problem: Problem, reference: Reference) -> Scalar:
    """Return what a later end costs, less what it is worth to the server."""
    return problem.latency_weight - reference.budget_price * problem.server_ghz


def _computing_bound(
    problem: Problem, budget_price: Scalar, client: Clients, price: Scalar
) -> Scalar:
    """Return the least that a client's cycles cost, at these prices on its time and its twin."""
    gigacycle_j = problem.energy_weight * problem.gigacycle_j
    freq_ghz = power(jnp.maximum(price, _TINY) / jnp.maximum(2 * gigacycle_j, _TINY), 1 / 3)
    freq_ghz = jnp.clip(freq_ghz, client.freq_min_ghz, client.freq_max_ghz)
    local_j = gigacycle_j * freq_ghz**2 + price / freq_ghz
    ratio = client.twin_max_ratio
    return client.gigacycles * ((1 - ratio) * local_j + ratio * jnp.minimum(local_j, budget_price))


def lower_bound(problem: Problem, reference: Reference) -> Scalar:
    """Return a lower bound on the objective, which is inf if the problem is infeasible."""
    status, minimum = check_feasibility(problem)
    least_w = jnp.clip(minimum.power_w, problem.clients.power_min_w, problem.clients.power_max_w)
    clients = dataclasses.replace(problem.clients, power_min_w=least_w)
    problem = dataclasses.replace(problem, clients=clients)

    value, prices = upload_bound(problem, reference)
    earliest_s = jnp.zeros_like(value)
    if problem.weighs_latency or problem.common_start:
        least = _least_uploads(problem)
        value, prices = _with_balanced_prices(problem, reference, least, value, prices)
        earliest_s = max_clients(clients.fastest_compute_s + least.airtime_s)
    computing = functools.partial(_computing_bound, problem, reference.budget_price)
    value += sum_clients(map_clients(computing, clients, prices))
    value += reference.budget_price * sum_clients(clients.fixed_twin_gigacycles)
    slope = _end_price(problem, reference) - sum_clients(prices)
    for_end = slope * jnp.where(slope > 0, earliest_s, problem.deadline_s)

    # A bound must survive the rounding of its own largest terms.
    magnitude = jnp.abs(value) + jnp.abs(for_end) + sum_clients(prices) * reference.end_s
    bound = value + for_end - 8 * jnp.finfo(value.dtype).eps * magnitude
    bound = jnp.fmax(jnp.where(bound < jnp.inf, bound, 0), problem.latency_weight * earliest_s)
    return jnp.where(status == int(Status.FEASIBLE), bound, jnp.inf)
