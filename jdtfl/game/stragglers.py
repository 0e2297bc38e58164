"""The game in a round of training, where a client that cannot make it is left out, not the cell."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.costs import (
    constraint_tolerance,
    lowest_freq_ghz,
    twin_gigacycles,
    twins_s,
    upload_starts_s,
)
from jdtfl.game.feasibility import straggler_causes
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import GIGA, Problem, problem_of
from jdtfl.game.result import Allocation, Status
from jdtfl.game.schemes import scheme_of
from jdtfl.game.solve import play
from jdtfl.game.support import note_unused_coupling
from jdtfl.numerics.loops import first_accepted
from jdtfl.radio.order import to_callers_order, to_decoding_order
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.stateful import Memory


class Plan(NamedTuple):
    """What is settled before anyone trains. The clients are in decoding order."""

    problem: Problem
    outcome: Allocation
    rank: Int[Array, "N"]  # each of the caller's clients' place
    memory: Memory  # the next state of a scheme that has one


class Service(NamedTuple):
    """How a round's selected clients fared, in the caller's order."""

    arrived: Bool[Array, "N"]  # the upload met the deadline
    twin_ratio: Float[Array, "N"]
    twin_cycles: Float[Array, "N"]  # on the server
    client_energy_j: Float[Array, "N"]
    energy_j: Scalar
    latency_s: Scalar
    invalid: Scalar  # the scheme broke a limit


def _ready_s(problem: Problem, outcome: Allocation) -> Float[Array, "N"]:
    """A common start does not wait for a client that is cut off."""
    ready_s = outcome.compute_s
    if problem.common:
        ready_s = jnp.full_like(ready_s, jnp.where(ready_s < problem.deadline_s, ready_s, 0).max())
        ready_s = jnp.maximum(ready_s, outcome.compute_s)
    return ready_s


def plan_round(cell: CellArrays, settings: Settings, memory: Memory) -> Plan:
    """Silence the stragglers, and play the game for the rest. `memory` itself stays as it is.

    Where the server's budget cannot be met, the twins run past the deadline and the round waits.
    """
    zero, scheme = jnp.zeros((), cell.gain.dtype), scheme_of(settings)
    note_unused_coupling(cell, settings)
    ordered, settings, rank = in_decoding_order(cell, settings)
    if settings.scheme != "random":
        causes = straggler_causes(problem_of(ordered, settings, scheme.access, scheme.twin))
        ordered = ordered.replace(silent=causes != int(Status.FEASIBLE))

    def attempt(server_hz: Scalar) -> tuple[Allocation, Memory]:
        own = {name: state for name, state in memory.items() if name == "scheme"}
        return play(ordered, settings.replace(server_freq_hz=server_hz), own), own

    def refused(attempted: tuple[Allocation, Memory]) -> Array:
        status = attempted[0].status
        return (status == int(Status.SERVER)) | (status >= int(Status.NOT_FOUND))

    outcome, own = first_accepted(
        attempt, refused, zero + settings.server_freq_hz, zero + SPECS["server_freq_hz"].high
    )
    return Plan(problem_of(ordered, settings, scheme.access, scheme.twin), outcome, rank, own)


def _with_raised_frequencies(
    problem: Problem, outcome: Allocation, upload_s: Float[Array, "N"]
) -> Allocation:
    """Raise each CPU frequency, within its limit, as far as these longer uploads require."""
    planned_s, needed_s = problem.busy_s(outcome.upload_s), problem.busy_s(upload_s)
    if problem.common:
        planned_s, needed_s = planned_s.max(), needed_s.max()
    # A client that was going to be late anyway makes up for the longer upload only.
    end_s = jnp.maximum(problem.deadline_s, outcome.compute_s + planned_s)
    gigacycles = outcome.compute_s * outcome.freq_hz / GIGA
    freq_hz = GIGA * lowest_freq_ghz(problem.clients, gigacycles, end_s - needed_s)
    is_raised = problem.clients.uploading & (needed_s > planned_s) & (freq_hz > outcome.freq_hz)
    return outcome._replace(
        freq_hz=jnp.where(is_raised, freq_hz, outcome.freq_hz),
        compute_s=jnp.where(is_raised, GIGA * gigacycles / freq_hz, outcome.compute_s),
        upload_s=upload_s,
    )


def carry_out(plan: Plan, stretch: Float[Array, "N"] | None = None) -> Service:
    """Compute and send until the deadline. `stretch` is each upload's size over the planned one."""
    problem, outcome, rank, _ = plan
    if stretch is not None:
        outcome = _with_raised_frequencies(
            problem, outcome, outcome.upload_s * to_decoding_order(stretch, rank)
        )
    deadline_s, clients, upload_s = problem.deadline_s, problem.clients, outcome.upload_s
    starts_s = upload_starts_s(problem, _ready_s(problem, outcome), upload_s)
    ends_s = jnp.where(clients.uploading, starts_s + upload_s, 0)
    latest_s = deadline_s * (1 + constraint_tolerance(deadline_s.dtype))
    computing_w = problem.energy_coefficient * (outcome.freq_hz / GIGA) ** 3
    computing_j = computing_w * jnp.minimum(outcome.compute_s, deadline_s)
    energy_j = computing_j + outcome.power_w * jnp.clip(deadline_s - starts_s, 0, upload_s)
    clients_s = jnp.where(
        clients.uploading.any(), jnp.minimum(ends_s.max(), deadline_s), deadline_s
    )
    arrived = clients.uploading & (ends_s <= latest_s)
    twin_cycles = GIGA * twin_gigacycles(problem, outcome.twin_ratio)
    each = arrived, outcome.twin_ratio, twin_cycles, energy_j
    arrived, ratio, twin_cycles, own_j = to_callers_order(each, rank)
    return Service(
        arrived,
        ratio,
        twin_cycles,
        own_j,
        energy_j=energy_j.sum(),
        latency_s=jnp.maximum(clients_s, twins_s(problem, outcome.twin_ratio)),
        invalid=outcome.status == int(Status.INVALID),
    )


def free_service(cell: CellArrays) -> Service:
    """The ideal scheme's."""
    nothing, zero = jnp.zeros_like(cell.gain), jnp.zeros((), cell.gain.dtype)
    return Service(cell.selected, nothing, nothing, nothing, zero, zero, jnp.array(False))
