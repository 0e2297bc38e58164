"""Bounds on the optimum that hold at any iterate, however it was reached."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdtfl.game.costs import constraint_tolerance
from jdtfl.game.optimal.iterate import Iterate, end_of, offloaded, value_of
from jdtfl.game.optimal.program import (
    CYCLES,
    PACE,
    POWER,
    EachOrAll,
    PerCell,
    PerClient,
    Program,
    Uplink,
)
from jdtfl.numerics.batching import max_clients, sum_clients
from jdtfl.numerics.elementary import exp, log


class Certificate(NamedTuple):
    objective: PerCell  # of the iterate's allocation, at the lowest frequencies that serve
    gap: PerCell  # inf while that allocation breaks a constraint
    rounding: PerCell  # the part of the gap that no step can close
    impossible: Bool[Array, "*batch"]  # no allocation exists
    end_s: PerCell | None  # which those frequencies meet, if it is not the deadline


def best_pace(program: Program, time_price: PerClient) -> PerClient:
    """The pace that minimises a cycle's energy plus the price of its time."""
    free = exp(log(2 * program.energy_coefficient[None] / time_price) / 3)
    return jnp.clip(free, program.low[PACE], program.low[PACE] + program.width[PACE])


def _reachable_end_s(program: Program, iterate: Iterate, busy_s: EachOrAll) -> PerCell:
    """The iterate's end, or a later one if its clients or twins need that."""
    if (ending := program.ending) is None:
        return program.deadline_s
    work = offloaded(program, iterate.slack) + ending.fixed_gigacycles
    twins_s = work / jnp.where(program.binding, ending.server_ghz, 1)
    cycles, pace = (value_of(program, iterate.slack.lower, v) for v in (CYCLES, PACE))
    # With room for rounding, which could else shut a tiny window for computing.
    clients_s = max_clients(busy_s + cycles * pace) * (1 + 4 * jnp.finfo(work.dtype).eps)
    end_s = jnp.maximum(jnp.maximum(end_of(program, iterate.slack), clients_s), twins_s)
    # Time that is free is taken, as it is where latency has no weight at all.
    return jnp.where(
        ending.latency_weight > 0, jnp.minimum(end_s, program.deadline_s), program.deadline_s
    )


def certify(
    program: Program, iterate: Iterate, uplink: Uplink, slopes: tuple[PerClient, ...]
) -> Certificate:
    """The gap between a feasible allocation and the Lagrangian's minimum over the boxes.

    That minimum is exact in pace, cycles and the shared times. In x and the band's shares the
    Lagrangian is convex, so its tangent plane, with these `slopes`, bounds it from below.
    """
    slack, price, low, width = iterate.slack, iterate.price, program.low, program.width
    common, ending = slack.ready is not None, program.ending
    coefficient, cycles = program.energy_coefficient[None], value_of(program, slack.lower, CYCLES)
    radio_j = program.weighed(uplink.power_w) * uplink.upload_s

    busy_s = max_clients(uplink.busy_s)[None] if common else uplink.busy_s
    end_s = _reachable_end_s(program, iterate, busy_s)
    window_s, spare = end_s[None] - busy_s, program.spare_by(end_s)
    pace = jnp.clip(window_s / jnp.maximum(cycles, 1e-18), low[PACE], low[PACE] + width[PACE])
    objective = sum_clients(radio_j + coefficient * cycles / pace**2)
    waiting = 0 if ending is None else ending.latency_weight * end_s
    objective += waiting
    late_s = jnp.maximum(max_clients(cycles * pace - window_s), 0)
    excess = offloaded(program, slack) - spare
    tolerance = constraint_tolerance(objective.dtype) / 10
    feasible = (late_s <= tolerance * program.deadline_s) & (
        excess <= tolerance * program.capacity_gigacycles
    )

    time_price = price.ready if common else price.deadline
    budget_price = jnp.where(program.binding, price.budget, 0)
    tangent_j = width[POWER] * jnp.minimum(
        -slopes[0] * slack.lower[POWER], slopes[0] * slack.upper[POWER]
    )
    deadline_price = sum_clients(price.deadline)
    # A bound must survive the rounding of its own largest terms.
    size_j = objective + deadline_price * end_s + budget_price * jnp.abs(spare)
    rounding = 8 * jnp.finfo(objective.dtype).eps * size_j
    shared_j = -budget_price * spare - rounding
    if len(slopes) > 1:  # the plane is lowest where the steepest client has the whole band
        shared_j -= max_clients(-slopes[1])
    start_slope = jnp.minimum(deadline_price - sum_clients(price.ready), 0) if common else 0
    if ending is not None:
        # The start is at its best at 0 or at the end, and the end at 0 or at the deadline.
        slope = ending.latency_weight - deadline_price - budget_price * ending.server_ghz
        slope += start_slope
        shared_j += waiting + jnp.minimum(-slope * end_s, slope * (program.deadline_s - end_s))
    if common:
        shared_j += end_s * start_slope

    def least(cycle_j: Array, less_j: Array | float = 0) -> Array:
        computing_j = low[CYCLES] * cycle_j + width[CYCLES] * jnp.minimum(
            cycle_j, budget_price[None]
        )
        uploading_j = radio_j + tangent_j + price.deadline * (uplink.busy_s - end_s[None])
        return shared_j + sum_clients(computing_j + uploading_j - less_j)

    pace = best_pace(program, time_price)
    least_j = least(coefficient / pace**2 + time_price * pace)
    # Farkas: even with free computing, the bound exceeds all that radios and waiting could cost.
    most_j = program.weighed(exp(low[POWER] + width[POWER])) * program.deadline_s[None]
    longest = 0 if ending is None else ending.latency_weight * program.deadline_s
    impossible = least(time_price * low[PACE], most_j) > longest
    # What a breach within the tolerance could have saved counts against the allocation.
    breach_j = deadline_price * late_s + budget_price * jnp.maximum(excess, 0)
    gap = jnp.where(feasible, jnp.maximum(objective - least_j, 0) + breach_j, jnp.inf)
    impossible &= ~feasible & program.binding
    return Certificate(objective, gap, rounding, impossible, None if ending is None else end_s)
