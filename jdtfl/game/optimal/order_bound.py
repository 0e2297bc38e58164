"""A lower bound on the optimum under one arrangement, from the optimum under another.

It is the Lagrangian dual of problem (19), and so holds for any prices on the clients' time and on
the server's budget. `upload_bound` chooses the time prices, and bounds the uploads' part. The parts
of the CPUs and of the round's end have closed forms.
"""

import dataclasses
import functools
import os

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

F = os.environ.get("F", "")


def _computing_bound(
    problem: Problem, budget_price: Scalar, client: Clients, price: Scalar
) -> Scalar:
    """Return the least that a client's cycles cost, at these prices on its time and its twin."""
    gigacycle_j = problem.energy_weight * problem.gigacycle_j
    freq_ghz = power(jnp.maximum(price, 1e-30) / jnp.maximum(2 * gigacycle_j, 1e-30), 1 / 3)
    freq_ghz = jnp.clip(freq_ghz, client.freq_min_ghz, client.freq_max_ghz)
    local_j = gigacycle_j * freq_ghz**2 + price / freq_ghz
    ratio = client.twin_max_ratio
    return client.gigacycles * ((1 - ratio) * local_j + ratio * jnp.minimum(local_j, budget_price))


def _least_uploads(problem: Problem) -> tuple[Scalar, Float[Array, "N"]]:
    """Return the least weighted energy of all uploads, and each client's shortest airtime."""
    clients, uplink = problem.clients, problem.uplink
    interference = uplink.interference(clients, clients.power_min_w)
    slowest_s, fastest_s = (
        uplink.upload_time_s(clients, received_power(power_w, clients.snr_per_w) / interference)
        for power_w in (clients.power_min_w, clients.power_max_w)
    )
    energy_j = sum_clients(clients.power_min_w * slowest_s)
    return problem.energy_weight * energy_j, uplink.airtime_s(clients, fastest_s)


def lower_bound(problem: Problem, reference: Reference) -> Scalar:
    """Return a lower bound on the objective, which is inf if the problem is infeasible."""
    status, minimum = check_feasibility(problem)
    clients = problem.clients
    least_w = jnp.clip(minimum.power_w, clients.power_min_w, clients.power_max_w)
    problem = dataclasses.replace(
        problem, clients=dataclasses.replace(clients, power_min_w=least_w)
    )
    value, prices = upload_bound(problem, reference)
    end_price = problem.latency_weight - reference.budget_price * problem.server_ghz
    earliest_s = jnp.zeros_like(value)

    if problem.weighs_latency or problem.common_start:
        least_j, airtime_s = _least_uploads(problem)
        earliest_s = max_clients(clients.fastest_compute_s + airtime_s)
        total = jnp.maximum(sum_clients(prices), 1e-30)
        if problem.common_start:
            wanted = sum_clients(reference.compute_price)
        else:
            is_early = reference.end_s < 0.999 * problem.deadline_s
            wanted = jnp.maximum(end_price, jnp.where(is_early, 0, total))
        share, lacking = jnp.minimum(wanted / total, 1), jnp.maximum(wanted - total, 0)
        value = share * value + (1 - share) * least_j
        if problem.common_start:
            value += lacking * max_clients(airtime_s)
            prices = reference.compute_price
        elif "l" in F:
            prices = share * prices
        else:
            added = lacking * prices / total
            value += sum_clients(added * airtime_s)
            prices = share * prices + added

    computing = functools.partial(_computing_bound, problem, reference.budget_price)
    value += sum_clients(map_clients(computing, clients, prices))
    value += reference.budget_price * sum_clients(clients.fixed_twin_gigacycles)
    end_price -= sum_clients(prices)
    for_end = end_price * jnp.where(end_price > 0, earliest_s, problem.deadline_s)
    rounding = 8 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + jnp.abs(for_end))
    bound = jnp.fmax(value + for_end - rounding, problem.latency_weight * earliest_s)
    return jnp.where(status == int(Status.FEASIBLE), bound, jnp.inf)
