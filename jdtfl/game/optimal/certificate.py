"""The duality gap: bounds on the optimum that hold at any iterate, however it was reached.

The upper bound is the objective of a feasible allocation. The lower bound is the minimum of the
Lagrangian over the boxes, at the iterate's multipliers. That minimum is exact in the period, the
cycles, the start and the end. In the log powers and the band shares the Lagrangian is convex, so
its tangent plane bounds it from below.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdtfl.game.costs import constraint_tolerance
from jdtfl.game.optimal.iterate import Constraints, Iterate, end_of, offloaded_gigacycles, value_of
from jdtfl.game.optimal.program import (
    CYCLES,
    LOG_POWER,
    PERIOD,
    PerCell,
    PerClient,
    PerClientOrShared,
    Program,
)
from jdtfl.game.optimal.uplink_block import UplinkState
from jdtfl.numerics.batching import max_clients, sum_clients
from jdtfl.numerics.elementary import exp, log


class Certificate(NamedTuple):
    """What an iterate proves about the optimum.

    Attributes:
        objective: The objective of its allocation, at the lowest frequencies that end in time.
        gap: How far that may lie above the optimum. It is inf while a constraint is broken.
        rounding: The part of the gap that is due to rounding, and that no step can close.
        is_infeasible: Whether the multipliers prove that no allocation exists.
        end_s: The end of that allocation, if the end is a variable.
    """

    objective: PerCell
    gap: PerCell
    rounding: PerCell
    is_infeasible: Bool[Array, "*batch"]
    end_s: PerCell | None


class _Primal(NamedTuple):
    """The allocation that an iterate stands for, and by how much it breaks the constraints."""

    objective: PerCell
    upload_j: PerClient
    latency_term: Any
    end_s: PerCell
    spare_gigacycles: PerCell
    late_s: PerCell
    excess_gigacycles: PerCell
    is_feasible: Bool[Array, "*batch"]


def _best_period(program: Program, time_multiplier: PerClient) -> PerClient:
    """Return the period that minimises a cycle's energy plus the multiplier times its time."""
    unconstrained = exp(log(2 * program.gigacycle_j[None] / time_multiplier) / 3)
    return jnp.clip(unconstrained, program.low[PERIOD], program.low[PERIOD] + program.width[PERIOD])


def _reachable_end_s(program: Program, slack: Constraints, airtime_s: PerClientOrShared) -> PerCell:
    """Return the iterate's end, or a later one if its clients or its twins need that."""
    if (end := program.variable_end) is None:
        return program.deadline_s
    work = offloaded_gigacycles(program, slack) + end.fixed_gigacycles
    twins_s = work / jnp.where(program.budget_may_bind, end.server_ghz, 1)
    cycles = value_of(program, slack.lower, CYCLES)
    period = value_of(program, slack.lower, PERIOD)
    # Without a margin, rounding could close a very short window for computing.
    clients_s = max_clients(airtime_s + cycles * period) * (1 + 4 * jnp.finfo(work.dtype).eps)
    end_s = jnp.maximum(jnp.maximum(end_of(program, slack), clients_s), twins_s)
    # Time that costs nothing is all used, as it is when the end is fixed.
    return jnp.where(
        end.latency_weight > 0, jnp.minimum(end_s, program.deadline_s), program.deadline_s
    )


def _primal(program: Program, slack: Constraints, uplink: UplinkState) -> _Primal:
    cycles = value_of(program, slack.lower, CYCLES)
    upload_j = program.weighted(uplink.power_w) * uplink.upload_s
    airtime_s = uplink.airtime_s if slack.ready is None else max_clients(uplink.airtime_s)[None]
    end_s = _reachable_end_s(program, slack, airtime_s)
    window_s = end_s[None] - airtime_s
    spare = program.spare_by(end_s)
    min_period = program.low[PERIOD]
    period = jnp.clip(
        window_s / jnp.maximum(cycles, 1e-18), min_period, min_period + program.width[PERIOD]
    )

    objective = sum_clients(upload_j + program.gigacycle_j[None] * cycles / period**2)
    latency_term = (
        0 if program.variable_end is None else program.variable_end.latency_weight * end_s
    )
    objective += latency_term
    late_s = jnp.maximum(max_clients(cycles * period - window_s), 0)
    excess = offloaded_gigacycles(program, slack) - spare
    tolerance = constraint_tolerance(objective.dtype) / 10
    is_in_time = late_s <= tolerance * program.deadline_s
    is_feasible = is_in_time & (excess <= tolerance * program.capacity_gigacycles)
    return _Primal(objective, upload_j, latency_term, end_s, spare, late_s, excess, is_feasible)


def certify(
    program: Program, iterate: Iterate, uplink: UplinkState, gradients: tuple[PerClient, ...]
) -> Certificate:
    """Return the duality gap of an iterate.

    Args:
        program: The convex program.
        iterate: Any iterate with positive multipliers.
        uplink: The uplink's state at that iterate.
        gradients: The Lagrangian's gradient there, in the log powers and in any band shares.
    """
    slack, multiplier, _ = iterate
    low, width, end = program.low, program.width, program.variable_end
    has_common_start = slack.ready is not None
    primal = _primal(program, slack, uplink)
    end_s, spare = primal.end_s, primal.spare_gigacycles
    time_multiplier = multiplier.ready if has_common_start else multiplier.deadline
    budget_multiplier = jnp.where(program.budget_may_bind, multiplier.budget, 0)
    tangent_plane_j = width[LOG_POWER] * jnp.minimum(
        -gradients[0] * slack.lower[LOG_POWER], gradients[0] * slack.upper[LOG_POWER]
    )
    deadlines_multiplier = sum_clients(multiplier.deadline)

    # A bound must survive the rounding of its own largest terms.
    magnitude = primal.objective + deadlines_multiplier * end_s + budget_multiplier * jnp.abs(spare)
    rounding = 8 * jnp.finfo(magnitude.dtype).eps * magnitude

    # These are the terms of the Lagrangian that belong to no single client.
    shared_j = -budget_multiplier * spare - rounding
    if len(gradients) > 1:  # The plane is lowest where the steepest client has the whole band.
        shared_j -= max_clients(-gradients[1])
    start_slope: Array | int = 0
    if has_common_start:  # The best start is at 0 or at the end.
        start_slope = jnp.minimum(deadlines_multiplier - sum_clients(multiplier.ready), 0)
    if end is not None:  # The best end is at 0 or at the deadline.
        slope = end.latency_weight - deadlines_multiplier - budget_multiplier * end.server_ghz
        slope += start_slope
        shared_j += primal.latency_term + jnp.minimum(
            -slope * end_s, slope * (program.deadline_s - end_s)
        )
    if has_common_start:
        shared_j += end_s * start_slope

    def dual_value(per_gigacycle_j: Array, offset_j: Array | float = 0) -> Array:
        """Return the lower bound, if a local gigacycle adds this much to the Lagrangian."""
        cheaper_j = jnp.minimum(per_gigacycle_j, budget_multiplier[None])
        computing_j = low[CYCLES] * per_gigacycle_j + width[CYCLES] * cheaper_j
        uploading_j = (
            primal.upload_j
            + tangent_plane_j
            + multiplier.deadline * (uplink.airtime_s - end_s[None])
        )
        return shared_j + sum_clients(computing_j + uploading_j - offset_j)

    period = _best_period(program, time_multiplier)
    lower_bound = dual_value(program.gigacycle_j[None] / period**2 + time_multiplier * period)

    # By Farkas's lemma there is no allocation if, even with free computing, the bound exceeds all
    # that uploading and waiting could cost.
    max_upload_j = (
        program.weighted(exp(low[LOG_POWER] + width[LOG_POWER])) * program.deadline_s[None]
    )
    max_latency_term = 0 if end is None else end.latency_weight * program.deadline_s
    is_infeasible = dual_value(time_multiplier * low[PERIOD], max_upload_j) > max_latency_term

    # What a violation within the tolerance could have saved counts against the allocation.
    saved_j = deadlines_multiplier * primal.late_s + budget_multiplier * jnp.maximum(
        primal.excess_gigacycles, 0
    )
    gap = jnp.where(
        primal.is_feasible, jnp.maximum(primal.objective - lower_bound, 0) + saved_j, jnp.inf
    )
    is_infeasible &= ~primal.is_feasible & program.budget_may_bind
    return Certificate(
        primal.objective, gap, rounding, is_infeasible, None if end is None else end_s
    )
