"""One primal-dual Newton direction for the whole program.

Pace and cycles are eliminated client by client, the powers by `Chain` or `Dense`, and what
remains is one equation for the server's price and, under common timing, one for the uploads'
start.

The curvature is that of the convex problem in (cycles, computing time), which has no cross term
between pace and cycles. Pace's barrier is taken for each cycle, so that a client with no cycles
left still moves to the pace at which more would be cheapest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdtfl.game.optimal.program import CYCLES, PACE, POWER, PerCell, PerClient, Program, Uplink
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.elementary import rounded
from jdtfl.numerics.iteration import Keep

EachOrAll = Float[Array, "#N *batch"]


class Constraints(NamedTuple):
    """A value for each inequality: its slack, its multiplier, or a step in either."""

    lower: tuple[EachOrAll, ...]  # for each variable; the slack is the position in the box
    upper: tuple[EachOrAll, ...]
    deadline: EachOrAll
    ready: Any  # computing ends before the common start; None for per-client timing
    budget: PerCell


class Iterate(NamedTuple):
    slack: Constraints
    price: Constraints
    start_s: PerCell  # of all uploads, under common timing


def value_of(program: Program, iterate: Iterate, variable: int) -> PerClient:
    return program.low[variable] + rounded(program.width[variable] * iterate.slack.lower[variable])


def offloaded(program: Program, iterate: Iterate) -> PerCell:
    return sum_clients(program.width[CYCLES] * iterate.slack.upper[CYCLES])


def linearise(
    program: Program, radio: Any, iterate: Iterate, uplink: Uplink
) -> tuple[PerClient, Callable[[Constraints, Keep], Iterate]]:
    """The Lagrangian's gradient in x, and the direction for given targets of slack × price."""
    slack, price, width = iterate.slack, iterate.price, program.width
    common = slack.ready is not None
    pace, cycles = value_of(program, iterate, PACE), value_of(program, iterate, CYCLES)
    barrier = [price.lower[v] / slack.lower[v] + price.upper[v] / slack.upper[v] for v in range(3)]

    time_price = price.ready if common else price.deadline
    freq_ghz = 1 / pace
    cycle_j = program.energy_coefficient[None] * freq_ghz**2
    pace_scale = width[PACE] * program.gigacycles
    pace_inverse = 1 / (6 * cycle_j * freq_ghz**2 * width[PACE] * pace_scale + barrier[PACE])
    cycles_inverse = 1 / barrier[CYCLES]
    # How cycles follow the server's price, and how computing time follows that and its own price.
    cycles_yield = width[CYCLES] ** 2 * cycles_inverse
    time_by_budget = pace * cycles_yield
    time_slack = slack.ready if common else slack.deadline
    at_fixed_cycles = time_slack / time_price + cycles * width[PACE] * pace_scale * pace_inverse
    time_softness = at_fixed_cycles + pace * time_by_budget
    # A Schur complement, as a sum of positive terms: the usual difference cancels in float32.
    budget_yield = (
        sum_clients(cycles_yield * at_fixed_cycles / time_softness) + slack.budget / price.budget
    )

    softness = slack.deadline / price.deadline if common else time_softness
    gradient_x, solve = radio.linearise(program, uplink, price.deadline, softness, barrier[POWER])
    gradients = (
        width[POWER] * gradient_x,
        pace_scale * (time_price - 2 * cycle_j * freq_ghz),
        # This cancels for the client that the budget splits, whose step magnifies the rest.
        width[CYCLES] * (rounded(cycle_j) + rounded(time_price * pace) - price.budget[None]),
    )
    # The powers' answer to a unit step in the one shared unknown that they feel.
    felt = jnp.ones_like(softness) if common else time_by_budget
    unit_power, unit_busy_s = solve(jnp.zeros_like(felt), felt)
    unit_price = (unit_busy_s + felt) / softness

    def direction(target: Constraints, keep: Keep) -> Iterate:
        pushed = [
            gradients[v] - target.lower[v] / slack.lower[v] + target.upper[v] / slack.upper[v]
            for v in range(3)
        ]
        free_cycles = -width[CYCLES] * cycles_inverse * pushed[CYCLES]
        compute_s = (cycles + free_cycles) * pace
        compute_s -= cycles * width[PACE] * pace_inverse * pushed[PACE]
        late_s = uplink.busy_s + (iterate.start_s[None] if common else compute_s)
        late_s -= program.deadline_s[None]
        late_s += target.deadline / price.deadline
        excess = offloaded(program, iterate) - program.spare_gigacycles - sum_clients(free_cycles)
        excess += target.budget / price.budget
        power_step, busy_step_s = solve(pushed[POWER], late_s)
        deadline_step = (busy_step_s + late_s) / softness

        if common:
            unready = (
                compute_s - iterate.start_s[None] + target.ready / price.ready
            ) / time_softness
            imbalance = sum_clients(price.ready + unready - price.deadline - deadline_step)
            start_start = sum_clients(unit_price + 1 / time_softness)
            start_budget = sum_clients(time_by_budget / time_softness)
            excess += sum_clients(time_by_budget * unready)
            budget_step = (excess - start_budget * imbalance / start_start) / (
                budget_yield + start_budget**2 / start_start
            )
            shared = start_step_s = (imbalance + start_budget * budget_step) / start_start
            ready_step = (
                unready + (time_by_budget * budget_step[None] - shared[None]) / time_softness
            )
        else:
            excess += sum_clients(time_by_budget * deadline_step)
            shared = budget_step = excess / (
                budget_yield - sum_clients(time_by_budget * unit_busy_s / softness)
            )
            start_step_s, ready_step = jnp.zeros_like(shared), None
        power_step += unit_power * shared[None]
        deadline_step += unit_price * shared[None]
        power_step, deadline_step, ready_step, budget_step = keep(
            (power_step, deadline_step, ready_step, budget_step)
        )
        time_step = ready_step if common else deadline_step
        moves = (
            power_step,
            -pace_inverse * (pushed[PACE] + pace_scale * time_step),
            -cycles_inverse
            * (pushed[CYCLES] + width[CYCLES] * (pace * time_step - budget_step[None])),
        )

        def partner(target: Array, known: Array, other: Array, step: Array) -> Array:
            """The step in `other` that meets `target`, once `known` moves by `step`."""
            return (target - other * step) / known - other

        return Iterate(
            slack=Constraints(
                moves,
                tuple(-move for move in moves),
                partner(target.deadline, price.deadline, slack.deadline, deadline_step),
                partner(target.ready, price.ready, slack.ready, ready_step) if common else None,
                partner(target.budget, price.budget, slack.budget, budget_step),
            ),
            price=Constraints(
                tuple(map(partner, target.lower, slack.lower, price.lower, moves)),
                tuple(map(partner, target.upper, slack.upper, price.upper, (-m for m in moves))),
                deadline_step,
                ready_step,
                budget_step,
            ),
            start_s=keep(start_step_s) if common else start_step_s,
        )

    return gradient_x, direction
