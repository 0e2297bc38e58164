"""Bounds on the optimum that hold at any iterate, however it was reached."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdtfl.game.costs import constraint_tolerance
from jdtfl.game.optimal.newton import Iterate, offloaded, value_of
from jdtfl.game.optimal.program import CYCLES, PACE, POWER, PerCell, PerClient, Program, Uplink
from jdtfl.numerics.batching import max_clients, sum_clients


class Certificate(NamedTuple):
    energy_j: PerCell  # of the iterate's powers and cycles, at the lowest frequencies that serve
    gap_j: PerCell  # inf while that allocation breaks a constraint
    impossible: Bool[Array, "*batch"]  # no allocation exists


def best_pace(program: Program, time_price: PerClient) -> PerClient:
    """The pace that minimises a cycle's energy plus the price of its time."""
    free = jnp.exp(jnp.log(2 * program.energy_coefficient[None] / time_price) / 3)
    return jnp.clip(free, program.low[PACE], program.low[PACE] + program.width[PACE])


def certify(
    program: Program, iterate: Iterate, uplink: Uplink, gradient_x: PerClient
) -> Certificate:
    """The gap between a feasible allocation and the Lagrangian's minimum over the boxes.

    That minimum is exact in pace and cycles. In x the Lagrangian is convex, so its tangent plane
    bounds it from below.
    """
    slack, price, low, width = iterate.slack, iterate.price, program.low, program.width
    common = slack.ready is not None
    deadline_s, coefficient = program.deadline_s[None], program.energy_coefficient[None]
    cycles, radio_j = value_of(program, iterate, CYCLES), uplink.power_w * uplink.upload_s

    window_s = deadline_s - (max_clients(uplink.busy_s)[None] if common else uplink.busy_s)
    pace = jnp.clip(window_s / jnp.maximum(cycles, 1e-18), low[PACE], low[PACE] + width[PACE])
    energy_j = sum_clients(radio_j + coefficient * cycles / pace**2)
    late_s = jnp.maximum(max_clients(cycles * pace - window_s), 0)
    excess = offloaded(program, iterate) - program.spare_gigacycles
    tolerance = constraint_tolerance(energy_j.dtype) / 10
    feasible = (late_s <= tolerance * program.deadline_s) & (
        excess <= tolerance * program.capacity_gigacycles
    )

    time_price = price.ready if common else price.deadline
    budget_price = jnp.where(program.binding, price.budget, 0)
    tangent_j = width[POWER] * jnp.minimum(
        -gradient_x * slack.lower[POWER], gradient_x * slack.upper[POWER]
    )
    deadline_price = sum_clients(price.deadline)
    # A bound must survive the rounding of its own largest terms.
    size_j = (
        energy_j + deadline_price * program.deadline_s + budget_price * program.spare_gigacycles
    )
    shared_j = -budget_price * program.spare_gigacycles - 8 * jnp.finfo(energy_j.dtype).eps * size_j
    if common:
        shared_j += program.deadline_s * jnp.minimum(deadline_price - sum_clients(price.ready), 0)

    def least(cycle_j: Array, less_j: Array | float = 0) -> Array:
        computing_j = low[CYCLES] * cycle_j + width[CYCLES] * jnp.minimum(
            cycle_j, budget_price[None]
        )
        uploading_j = radio_j + tangent_j + price.deadline * (uplink.busy_s - deadline_s)
        return shared_j + sum_clients(computing_j + uploading_j - less_j)

    pace = best_pace(program, time_price)
    least_j = least(coefficient / pace**2 + time_price * pace)
    # Farkas: even with free computing, the bound exceeds all that the radios could ever spend.
    impossible = least(time_price * low[PACE], jnp.exp(low[POWER] + width[POWER]) * deadline_s) > 0
    # What a breach within the tolerance could have saved counts against the allocation.
    breach_j = deadline_price * late_s + budget_price * jnp.maximum(excess, 0)
    gap_j = jnp.where(feasible, jnp.maximum(energy_j - least_j, 0) + breach_j, jnp.inf)
    return Certificate(energy_j, gap_j, ~feasible & program.binding & impossible)
