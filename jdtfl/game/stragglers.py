"""The game in a round of training, where a late client is left out and the others go on."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.checks import note_unused_coupling
from jdtfl.game.clients import GIGA
from jdtfl.game.costs import all_twins_time_s, constraint_tolerance, lowest_freq_ghz
from jdtfl.game.equations import twin_gigacycles, upload_energy_j
from jdtfl.game.ordering import in_decoding_order, to_callers_order, to_decoding_order
from jdtfl.game.problem import Problem
from jdtfl.game.result import Allocation, Status
from jdtfl.game.solve import allocate_ordered, causes_of_stragglers
from jdtfl.numerics.loops import try_with_fallback
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.stateful import Memory


class RoundPlan(NamedTuple):
    """The allocation of a round, which is fixed before anyone trains.

    Attributes:
        cell: The round's clients in decoding order, with its stragglers silent.
        problem: Their problem.
        allocation: The scheme's allocation, in decoding order.
        rank: The place of each of the caller's clients in that order.
        memory: The next state of a `Stateful` scheme.
    """

    cell: CellArrays
    problem: Problem
    allocation: Allocation
    rank: Int[Array, "N"]
    memory: Memory


class RoundCosts(NamedTuple):
    """What a round costs the selected clients, in the caller's order.

    Attributes:
        arrived: Whether each upload met the deadline.
        twin_ratio: The shares v of the samples that the twins take.
        twin_cycles: The server's work for each twin.
        client_energy_j: The energy that each client spent.
        energy_j: The sum of those energies.
        latency_s: The length of the round.
        invalid: Whether the scheme broke a limit.
    """

    arrived: Bool[Array, "N"]
    twin_ratio: Float[Array, "N"]
    twin_cycles: Float[Array, "N"]
    client_energy_j: Float[Array, "N"]
    energy_j: Scalar
    latency_s: Scalar
    invalid: Scalar


def plan_round(cell: CellArrays, settings: Settings, memory: Memory) -> RoundPlan:
    """Silence the stragglers, and solve the game for the other clients.

    If the server cannot train the twins by the deadline, the game is solved as if it could. The
    twins then run late, and the round waits for them. `memory` itself is not changed.
    """
    note_unused_coupling(cell, settings)
    ordered = in_decoding_order(cell, settings)
    if settings.scheme != "random":
        ordered = ordered.replace(silent=causes_of_stragglers(ordered) != int(Status.FEASIBLE))

    def attempt(server_freq_hz: Scalar) -> RoundPlan:
        scheme_memory = {name: state for name, state in memory.items() if name == "scheme"}
        with_server = ordered._replace(
            settings=ordered.settings.replace(server_freq_hz=server_freq_hz)
        )
        final, problem, allocation = allocate_ordered(with_server, scheme_memory)
        return RoundPlan(
            final.cell.replace(key=None), problem, allocation, final.rank, scheme_memory
        )

    def has_failed(plan: RoundPlan) -> Array:
        status = plan.allocation.status
        return (status == int(Status.SERVER)) | (status >= int(Status.NOT_FOUND))

    zero = jnp.zeros((), cell.gain.dtype)
    server_hz = zero + settings.server_freq_hz
    plan = try_with_fallback(attempt, has_failed, server_hz, zero + SPECS["server_freq_hz"].high)
    return plan._replace(problem=dataclasses.replace(plan.problem, server_ghz=server_hz / GIGA))


def _ready_s(problem: Problem, compute_s: Float[Array, "N"]) -> Float[Array, "N"]:
    """Return when each client may send. A common start does not wait for a late client."""
    if not problem.common_start:
        return compute_s
    start_s = jnp.where(compute_s < problem.deadline_s, compute_s, 0).max()
    return jnp.maximum(jnp.full_like(compute_s, start_s), compute_s)


def _with_raised_frequencies(
    problem: Problem, allocation: Allocation, upload_s: Float[Array, "N"]
) -> Allocation:
    """Raise each CPU frequency, within its limit, as far as these longer uploads require."""
    clients = problem.clients
    planned_s = problem.uplink.airtime_s(clients, allocation.upload_s)
    needed_s = problem.uplink.airtime_s(clients, upload_s)
    if problem.common_start:
        planned_s, needed_s = planned_s.max(), needed_s.max()
    # A client that was going to be late anyway makes up for the longer upload only.
    end_s = jnp.maximum(problem.deadline_s, allocation.compute_s + planned_s)
    gigacycles = allocation.compute_s * allocation.freq_hz / GIGA
    freq_hz = GIGA * lowest_freq_ghz(clients, gigacycles, end_s - needed_s)
    is_raised = clients.uploading & (needed_s > planned_s) & (freq_hz > allocation.freq_hz)
    return allocation._replace(
        freq_hz=jnp.where(is_raised, freq_hz, allocation.freq_hz),
        compute_s=jnp.where(is_raised, GIGA * gigacycles / freq_hz, allocation.compute_s),
        upload_s=upload_s,
    )


def execute_plan(plan: RoundPlan, size_ratio: Float[Array, "N"] | None = None) -> RoundCosts:
    """Let the clients compute and send until the deadline, which cuts off any that are late.

    Args:
        plan: The round's allocation.
        size_ratio: Each upload's true size over its planned size, if they may differ.
    """
    _, problem, allocation, rank, _ = plan
    clients, deadline_s = problem.clients, problem.deadline_s
    if size_ratio is not None:
        upload_s = allocation.upload_s * to_decoding_order(size_ratio, rank)
        allocation = _with_raised_frequencies(problem, allocation, upload_s)

    ready_s = _ready_s(problem, allocation.compute_s)
    starts_s = problem.uplink.upload_starts_s(clients, ready_s, allocation.upload_s)
    ends_s = jnp.where(clients.uploading, starts_s + allocation.upload_s, 0)
    latest_s = deadline_s * (1 + constraint_tolerance(deadline_s.dtype))
    arrived = clients.uploading & (ends_s <= latest_s)

    # Equations (6) and (11) count here only for the time before the deadline.
    compute_w = problem.gigacycle_j * (allocation.freq_hz / GIGA) ** 3
    compute_j = compute_w * jnp.minimum(allocation.compute_s, deadline_s)
    sending_s = jnp.clip(deadline_s - starts_s, 0, allocation.upload_s)
    energy_j = compute_j + upload_energy_j(allocation.power_w, sending_s)

    clients_s = jnp.where(
        clients.uploading.any(), jnp.minimum(ends_s.max(), deadline_s), deadline_s
    )
    twin_ratio = allocation.twin_ratio
    twin_work = twin_gigacycles(clients.gigacycles, twin_ratio, clients.fixed_twin_gigacycles)
    per_client = {
        "arrived": arrived,
        "twin_ratio": twin_ratio,
        "twin_cycles": GIGA * twin_work,
        "client_energy_j": energy_j,
    }
    return RoundCosts(
        **to_callers_order(per_client, rank),
        energy_j=energy_j.sum(),
        latency_s=problem.with_downlink(
            jnp.maximum(clients_s, all_twins_time_s(problem, twin_ratio))
        ),
        invalid=allocation.status == int(Status.INVALID),
    )


def no_costs(cell: CellArrays) -> RoundCosts:
    """Return the costs under the ideal scheme, where every upload arrives for free."""
    zeros, zero = jnp.zeros_like(cell.gain), jnp.zeros((), cell.gain.dtype)
    return RoundCosts(cell.selected, zeros, zeros, zeros, zero, zero, jnp.array(False))
