"""One primal-dual Newton direction for the whole program.

Pace and cycles are eliminated client by client, and the radio's variables by `Chain`, `Dense` or
`Bands`. What remains is one equation each for the server's price, the uploads' common start and the
round's end, as far as the program has them.

The curvature is that of the convex problem in (cycles, computing time), which has no cross term
between pace and cycles. Pace's barrier is taken for each cycle, so that a client with no cycles
left still moves to the pace at which more would be cheapest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.game.optimal.iterate import Constraints, Iterate, end_of, offloaded, value_of
from jdtfl.game.optimal.program import CYCLES, PACE, POWER, SHARE, PerClient, Program, Uplink
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.elementary import rounded
from jdtfl.numerics.storing import stored_on_cpu


class _Shared(NamedTuple):
    """The last two equations, in the steps μ of the server's price and T of the end.

    excess − budget_yield·μ − cross·T = 0 and pressure − cross·μ + stiffness·T = 0.
    """

    excess: Array
    budget_yield: Array
    pressure: Any = None
    cross: Any = None
    stiffness: Any = None

    def solved(self) -> tuple[Array, Any]:
        if self.pressure is None:
            return self.excess / self.budget_yield, None
        # By Cramer's rule. Finding μ from T would cancel where the server sets the end.
        lever = self.cross / self.budget_yield
        inverse = 1 / (self.stiffness + lever * self.cross)
        budget_step = self.excess / self.budget_yield * (self.stiffness * inverse)
        budget_step += lever * inverse * self.pressure
        return budget_step, (lever * self.excess - self.pressure) * inverse


def _partner(target: Array, known: Array, other: Array, step: Array) -> Array:
    """The step in `other` that meets `target`, once `known` moves by `step`."""
    return (target - other * step) / known - other


def _completed(iterate: Iterate, target: Constraints, known: Constraints) -> tuple[Any, Any]:
    """All steps in slack and price. `known` has the boxes' slacks and the other prices."""
    slack, price, _ = iterate
    steps: list[tuple[Any, Any]] = []
    for name, step in known._asdict().items():
        wanted, own_slack, own_price = (getattr(part, name) for part in (target, slack, price))
        if isinstance(step, tuple):
            steps.append((step, tuple(map(_partner, wanted, own_slack, own_price, step))))
        elif step is None:
            steps.append((None, None))
        else:
            steps.append((_partner(wanted, own_price, own_slack, step), step))
    of_slack, of_price = zip(*steps, strict=True)
    return Constraints(*of_slack), Constraints(*of_price)


def linearise(
    program: Program, radio: Any, iterate: Iterate, uplink: Uplink
) -> tuple[tuple[PerClient, ...], Callable[[Constraints], Iterate]]:
    """The Lagrangian's gradient in the radio's variables, and the direction for given targets of
    slack × price."""
    slack, price, width, ending = iterate.slack, iterate.price, program.width, program.ending
    common, variables = slack.ready is not None, range(len(width))
    of_radio = (POWER, *variables[SHARE:])
    pace, cycles = value_of(program, slack.lower, PACE), value_of(program, slack.lower, CYCLES)
    barrier = [price.lower[v] / slack.lower[v] + price.upper[v] / slack.upper[v] for v in variables]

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
    slopes, solve = radio.linearise(program, uplink, price.deadline, softness, tuple(barrier))
    gradients = {v: width[v] * slope for v, slope in zip(of_radio, slopes, strict=True)} | {
        PACE: pace_scale * (time_price - 2 * cycle_j * freq_ghz),
        # This cancels for the client that the budget splits, whose step magnifies the rest.
        CYCLES: width[CYCLES]
        * (rounded(cycle_j) + rounded(time_price * pace) - price.budget[None]),
    }

    def answer_to(felt_s: Array) -> tuple[tuple[Array, ...], Array, Array]:
        """The steps of the radio, busy_s and the deadlines' prices, if all is that much later."""
        steps, busy_s = solve((jnp.zeros_like(felt_s),) * len(of_radio), felt_s)
        return steps, busy_s, (busy_s + felt_s) / softness

    by_delay = answer_to(jnp.ones_like(softness)) if common or ending else None
    by_budget = None if common else answer_to(time_by_budget)

    def direction(target: Constraints) -> Iterate:
        pushed = [
            gradients[v] - target.lower[v] / slack.lower[v] + target.upper[v] / slack.upper[v]
            for v in variables
        ]
        end_s = end_of(program, slack)
        free_cycles = -width[CYCLES] * cycles_inverse * pushed[CYCLES]
        compute_s = (cycles + free_cycles) * pace
        compute_s -= cycles * width[PACE] * pace_inverse * pushed[PACE]
        late_s = uplink.busy_s + (iterate.start_s[None] if common else compute_s)
        late_s -= end_s[None]
        late_s += target.deadline / price.deadline
        excess = offloaded(program, slack) - program.spare_by(end_s) - sum_clients(free_cycles)
        excess += target.budget / price.budget
        radio_steps, busy_step_s = solve(tuple(pushed[v] for v in of_radio), late_s)
        deadline_step = (busy_step_s + late_s) / softness

        def with_end(shared: _Shared, pressure: Any, cross: Array, stiffness: Array) -> _Shared:
            assert ending is not None
            pressure += ending.latency_weight - ending.server_ghz * price.budget
            pressure -= sum_clients(price.deadline + deadline_step)
            pressure += target.end[1] / slack.end[1] - target.end[0] / slack.end[0]
            stiffness += price.end[0] / slack.end[0] + price.end[1] / slack.end[1]
            return _Shared(*shared[:2], pressure, cross + ending.server_ghz, stiffness)

        start_step_s, ready_step, answers = jnp.zeros_like(excess), None, []
        if by_budget is None:
            assert by_delay is not None
            unready = (
                compute_s - iterate.start_s[None] + target.ready / price.ready
            ) / time_softness
            imbalance = sum_clients(price.ready + unready - price.deadline - deadline_step)
            radio_side, cpu_side = sum_clients(by_delay[2]), sum_clients(1 / time_softness)
            per_start = 1 / (radio_side + cpu_side)
            start_budget = sum_clients(time_by_budget / time_softness)
            excess += sum_clients(time_by_budget * unready) - start_budget * imbalance * per_start
            shared = _Shared(excess, budget_yield + start_budget**2 * per_start)
            if ending:
                part = radio_side * per_start
                shared = with_end(shared, -part * imbalance, part * start_budget, part * cpu_side)
            budget_step, end_step_s = stored_on_cpu(shared.solved())
            delay_s = start_step_s = (imbalance + start_budget * budget_step) * per_start
            if ending:
                start_step_s = delay_s + radio_side * per_start * end_step_s
                delay_s -= cpu_side * per_start * end_step_s
            delay_s, start_step_s = stored_on_cpu((delay_s, start_step_s))
            answers.append((by_delay, delay_s))
            ready_step = (
                unready + (time_by_budget * budget_step[None] - start_step_s[None]) / time_softness
            )
        else:
            shared = _Shared(
                excess + sum_clients(time_by_budget * deadline_step),
                budget_yield - sum_clients(time_by_budget * by_budget[1] / softness),
            )
            if by_delay:
                shared = with_end(shared, 0, sum_clients(by_budget[2]), sum_clients(by_delay[2]))
            budget_step, end_step_s = stored_on_cpu(shared.solved())
            answers += [(by_budget, budget_step), *([(by_delay, -end_step_s)] if by_delay else [])]
        for (units, _, unit_price), amount in answers:
            pairs = zip(radio_steps, units, strict=True)
            radio_steps = tuple(step + unit * amount[None] for step, unit in pairs)
            deadline_step += unit_price * amount[None]
        time_step = deadline_step if ready_step is None else ready_step
        moves = (
            radio_steps[0],
            -pace_inverse * (pushed[PACE] + pace_scale * time_step),
            -cycles_inverse
            * (pushed[CYCLES] + width[CYCLES] * (pace * time_step - budget_step[None])),
            *radio_steps[1:],
        )
        known = Constraints(
            moves,
            tuple(-move for move in moves),
            deadline_step,
            ready_step,
            budget_step,
            (end_step_s, -end_step_s) if ending else (),
        )
        return Iterate(*_completed(iterate, target, known), start_step_s)

    return slopes, direction
