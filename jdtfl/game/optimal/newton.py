"""The primal-dual Newton direction of the whole program, by block elimination.

1. Each client's clock period and cycles are eliminated, which leaves its computing time.
2. The `UplinkBlock` eliminates the powers and band shares, with the deadlines' multipliers.
3. One equation remains for each scalar that the program has: the multiplier μ of the server's
   budget, the common start of the uploads, and the end T of the round.
4. Back-substitution gives all other steps.

The curvature is that of the convex problem in (cycles, computing time), which has no cross term
between period and cycles. The period's barrier is taken for each cycle, so that a client with no
cycles left still moves to the period at which more would be cheapest.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.game.optimal.iterate import Constraints, Iterate, end_of, offloaded_gigacycles, value_of
from jdtfl.game.optimal.program import BAND_SHARE, CYCLES, LOG_POWER, PERIOD, Program
from jdtfl.game.optimal.uplink_block import BlockSolver, UplinkBlock, UplinkState
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.fusion import materialise_on_cpu, unfused


class _CpuBlock(NamedTuple):
    """What remains of the clients' periods and cycles after their elimination.

    Attributes:
        period, cycles: Their current values, in seconds per gigacycle and in gigacycles.
        period_scale: The derivative of the computing time of all c·D cycles in the period's
            position.
        period_inverse, cycles_inverse: The inverse curvature in each position.
        period_gradient, cycles_gradient: The Lagrangian's gradient in each position.
        time_by_budget: The rise of the computing time as μ rises by 1.
        time_diagonal: The fall of the timing constraint's residual as its own multiplier rises by
            1.
        budget_diagonal: The fall of the budget's residual as μ rises by 1.
    """

    period: Array
    cycles: Array
    period_scale: Array
    period_inverse: Array
    cycles_inverse: Array
    period_gradient: Array
    cycles_gradient: Array
    time_by_budget: Array
    time_diagonal: Array
    budget_diagonal: Array


class _UplinkStep(NamedTuple):
    """The steps in the uplink's positions, in the airtimes and in the deadlines' multipliers."""

    positions: tuple[Array, ...]
    airtime_s: Array
    multiplier: Array

    def plus(self, response: "_UplinkStep", amount: Array) -> "_UplinkStep":
        """Add a multiple of `response` to the positions and the multipliers."""
        pairs = zip(self.positions, response.positions, strict=True)
        positions = tuple(step + unit * amount[None] for step, unit in pairs)
        multiplier = self.multiplier + response.multiplier * amount[None]
        return _UplinkStep(positions, self.airtime_s, multiplier)


class _ScalarEquations(NamedTuple):
    """The last two equations, in the steps Δμ and ΔT. The second is None at a fixed end.

    budget_residual − budget_diagonal·Δμ − off_diagonal·ΔT = 0
    end_residual − off_diagonal·Δμ + end_diagonal·ΔT = 0
    """

    budget_residual: Array
    budget_diagonal: Array
    end_residual: Any = None
    off_diagonal: Any = None
    end_diagonal: Any = None

    def solve(self) -> tuple[Array, Any]:
        """Return Δμ, and ΔT or None."""
        if self.end_residual is None:
            return self.budget_residual / self.budget_diagonal, None
        # This is Cramer's rule. Finding Δμ from ΔT would cancel where the server sets the end.
        ratio = self.off_diagonal / self.budget_diagonal
        inverse = 1 / (self.end_diagonal + ratio * self.off_diagonal)
        budget_step = self.budget_residual / self.budget_diagonal * (self.end_diagonal * inverse)
        budget_step += ratio * inverse * self.end_residual
        return budget_step, (ratio * self.budget_residual - self.end_residual) * inverse


class _ReducedStep(NamedTuple):
    """The steps that remain after the elimination of the CPUs. `ready` is for a common start."""

    uplink: _UplinkStep
    budget: Array
    end_s: Array | None
    start_s: Array
    ready: Array | None


class NewtonSystem(NamedTuple):
    """The linearised optimality conditions at one iterate, factorised.

    Attributes:
        program, iterate, uplink: The program, the iterate, and the uplink's state there.
        cpu: The eliminated periods and cycles.
        deadline_diagonal: As `UplinkBlock.linearise` takes it.
        uplink_gradients: The Lagrangian's gradient in the log powers and in any band shares.
        gradients: Its gradient in the position of each variable.
        solve_block: The solver of the uplink's block.
        per_delay: The uplink's step if every client is one second later. It is None if neither the
            start nor the end is a variable.
        per_budget: The uplink's step if μ rises by 1. It is None with a common start.
    """

    program: Program
    iterate: Iterate
    uplink: UplinkState
    cpu: _CpuBlock
    deadline_diagonal: Array
    uplink_gradients: tuple[Array, ...]
    gradients: tuple[Array, ...]
    solve_block: Callable[..., Any]
    per_delay: Any
    per_budget: Any


def _uplink_values(per_variable: Sequence[Any]) -> tuple[Any, ...]:
    """Return the entries of the log power and of any band share."""
    return per_variable[LOG_POWER], *per_variable[BAND_SHARE:]


def _per_variable(of_uplink: Sequence[Array], period: Array, cycles: Array) -> tuple[Array, ...]:
    """Return the entries of all variables, in their order."""
    return of_uplink[0], period, cycles, *of_uplink[1:]


def _eliminate_cpus(
    program: Program, iterate: Iterate, barrier_curvature: Sequence[Array]
) -> _CpuBlock:
    slack, multiplier, _ = iterate
    width = program.width
    period = value_of(program, slack.lower, PERIOD)
    cycles = value_of(program, slack.lower, CYCLES)
    # The computing time counts against the common start if there is one, and else the deadline.
    if slack.ready is None:
        time_slack, time_multiplier = slack.deadline, multiplier.deadline
    else:
        time_slack, time_multiplier = slack.ready, multiplier.ready

    freq_ghz = 1 / period
    gigacycle_j = program.gigacycle_j[None] * freq_ghz**2
    period_scale = width[PERIOD] * program.gigacycles
    period_curvature = 6 * gigacycle_j * freq_ghz**2 * width[PERIOD] * period_scale
    period_inverse = 1 / (period_curvature + barrier_curvature[PERIOD])
    cycles_inverse = 1 / barrier_curvature[CYCLES]

    cycles_by_budget = width[CYCLES] ** 2 * cycles_inverse
    time_by_budget = period * cycles_by_budget
    at_fixed_cycles = (
        time_slack / time_multiplier + cycles * width[PERIOD] * period_scale * period_inverse
    )
    time_diagonal = at_fixed_cycles + period * time_by_budget
    # This Schur complement is a sum of positive terms, since the usual difference cancels in
    # float32.
    budget_diagonal = (
        sum_clients(cycles_by_budget * at_fixed_cycles / time_diagonal)
        + slack.budget / multiplier.budget
    )

    period_gradient = period_scale * (time_multiplier - 2 * gigacycle_j * freq_ghz)
    # This sum cancels for the client whose twin the budget cuts short, and that client's step
    # magnifies what is left. So every copy of it must round alike.
    marginal_j = unfused(gigacycle_j) + unfused(time_multiplier * period) - multiplier.budget[None]
    return _CpuBlock(
        period=period,
        cycles=cycles,
        period_scale=period_scale,
        period_inverse=period_inverse,
        cycles_inverse=cycles_inverse,
        period_gradient=period_gradient,
        cycles_gradient=width[CYCLES] * marginal_j,
        time_by_budget=time_by_budget,
        time_diagonal=time_diagonal,
        budget_diagonal=budget_diagonal,
    )


def _uplink_step(
    solve_block: BlockSolver,
    deadline_diagonal: Array,
    gradients: tuple[Array, ...],
    residual_s: Array,
) -> _UplinkStep:
    positions, airtime_s = solve_block(gradients, residual_s)
    return _UplinkStep(positions, airtime_s, (airtime_s + residual_s) / deadline_diagonal)


def linearise(
    program: Program, block: UplinkBlock, iterate: Iterate, uplink: UplinkState
) -> NewtonSystem:
    """Build and factorise the Newton system at an iterate, where the uplink has this state."""
    slack, multiplier, _ = iterate
    has_common_start = slack.ready is not None
    barrier_curvature = tuple(
        multiplier.lower[variable] / slack.lower[variable]
        + multiplier.upper[variable] / slack.upper[variable]
        for variable in range(len(program.width))
    )
    cpu = _eliminate_cpus(program, iterate, barrier_curvature)
    diagonal = slack.deadline / multiplier.deadline if has_common_start else cpu.time_diagonal
    uplink_gradients, solve_block = block.linearise(
        program, uplink, multiplier.deadline, diagonal, barrier_curvature
    )
    in_positions = list(map(jnp.multiply, _uplink_values(program.width), uplink_gradients))

    def response_to(delay_s: Array) -> _UplinkStep:
        no_gradients = (jnp.zeros_like(delay_s),) * len(uplink_gradients)
        return _uplink_step(solve_block, diagonal, no_gradients, delay_s)

    can_shift = has_common_start or program.variable_end is not None
    return NewtonSystem(
        program,
        iterate,
        uplink,
        cpu,
        deadline_diagonal=diagonal,
        uplink_gradients=uplink_gradients,
        gradients=_per_variable(in_positions, cpu.period_gradient, cpu.cycles_gradient),
        solve_block=solve_block,
        per_delay=response_to(jnp.ones_like(diagonal)) if can_shift else None,
        per_budget=None if has_common_start else response_to(cpu.time_by_budget),
    )


def _with_end(
    system: NewtonSystem, target: Constraints, uplink: _UplinkStep, equations: _ScalarEquations
) -> _ScalarEquations:
    """Add the terms of the objective, the budget and the end's own bounds to the equation of T."""
    end = system.program.variable_end
    assert end is not None
    slack, multiplier, _ = system.iterate
    residual = equations.end_residual + (end.latency_weight - end.server_ghz * multiplier.budget)
    residual -= sum_clients(multiplier.deadline + uplink.multiplier)
    residual += target.end[1] / slack.end[1] - target.end[0] / slack.end[0]
    barrier_curvature = multiplier.end[0] / slack.end[0] + multiplier.end[1] / slack.end[1]
    return equations._replace(
        end_residual=residual,
        end_diagonal=equations.end_diagonal + barrier_curvature,
        off_diagonal=equations.off_diagonal + end.server_ghz,
    )


def _step_with_own_starts(
    system: NewtonSystem, target: Constraints, uplink: _UplinkStep, budget_residual: Array
) -> _ReducedStep:
    """Solve for μ and T, where each client uploads as soon as it has computed."""
    cpu, per_budget, per_delay = system.cpu, system.per_budget, system.per_delay
    equations = _ScalarEquations(
        budget_residual + sum_clients(cpu.time_by_budget * uplink.multiplier),
        cpu.budget_diagonal
        - sum_clients(cpu.time_by_budget * per_budget.airtime_s / system.deadline_diagonal),
    )
    if per_delay:
        equations = equations._replace(
            end_residual=0,
            off_diagonal=sum_clients(per_budget.multiplier),
            end_diagonal=sum_clients(per_delay.multiplier),
        )
        equations = _with_end(system, target, uplink, equations)
    budget_step, end_step_s = materialise_on_cpu(equations.solve())
    uplink = uplink.plus(per_budget, budget_step)
    if per_delay:
        uplink = uplink.plus(per_delay, -end_step_s)
    return _ReducedStep(uplink, budget_step, end_step_s, jnp.zeros_like(budget_residual), None)


def _step_with_common_start(
    system: NewtonSystem,
    target: Constraints,
    uplink: _UplinkStep,
    budget_residual: Array,
    compute_s: Array,
) -> _ReducedStep:
    """Solve for μ, T and the time at which all uploads start."""
    cpu = system.cpu
    _, multiplier, start_s = system.iterate
    # These are the steps of the `ready` multipliers if neither the start nor μ moves.
    ready_step = (compute_s - start_s[None] + target.ready / multiplier.ready) / cpu.time_diagonal

    # At the best start, the multipliers of `ready` and of `deadline` have equal sums.
    start_residual = sum_clients(
        multiplier.ready + ready_step - multiplier.deadline - uplink.multiplier
    )
    uplink_diagonal = sum_clients(system.per_delay.multiplier)
    cpu_diagonal = sum_clients(1 / cpu.time_diagonal)
    start_inverse = 1 / (uplink_diagonal + cpu_diagonal)
    start_by_budget = sum_clients(cpu.time_by_budget / cpu.time_diagonal)

    budget_residual += (
        sum_clients(cpu.time_by_budget * ready_step)
        - start_by_budget * start_residual * start_inverse
    )
    equations = _ScalarEquations(
        budget_residual, cpu.budget_diagonal + start_by_budget**2 * start_inverse
    )
    if system.program.variable_end:
        start_by_end = uplink_diagonal * start_inverse
        equations = equations._replace(
            end_residual=-start_by_end * start_residual,
            off_diagonal=start_by_end * start_by_budget,
            end_diagonal=start_by_end * cpu_diagonal,
        )
        equations = _with_end(system, target, uplink, equations)
    budget_step, end_step_s = materialise_on_cpu(equations.solve())

    # The uplink sees only the delay, which is the step of the start minus that of the end.
    delay_s = start_step_s = (start_residual + start_by_budget * budget_step) * start_inverse
    if system.program.variable_end:
        start_step_s = delay_s + uplink_diagonal * start_inverse * end_step_s
        delay_s -= cpu_diagonal * start_inverse * end_step_s
    delay_s, start_step_s = materialise_on_cpu((delay_s, start_step_s))
    ready_step += (cpu.time_by_budget * budget_step[None] - start_step_s[None]) / cpu.time_diagonal
    uplink = uplink.plus(system.per_delay, delay_s)
    return _ReducedStep(uplink, budget_step, end_step_s, start_step_s, ready_step)


def _complementary_step(target: Array, known: Array, other: Array, step: Array) -> Array:
    """Return the step in `other` that brings known × other to `target`, to first order."""
    return (target - other * step) / known - other


def _all_steps(
    iterate: Iterate, target: Constraints, known: Constraints
) -> tuple[Constraints, Constraints]:
    """Return the steps in all slacks and multipliers, from one step of each pair.

    `known` has the slacks' steps for the boxes and the end, and the multipliers' for the rest.
    """
    slack_steps: list[Any] = []
    multiplier_steps: list[Any] = []
    inequalities: Iterable[Any] = zip(known, target, iterate.slack, iterate.multiplier, strict=True)
    for step, product, slack, multiplier in inequalities:
        if isinstance(step, tuple):
            slack_steps.append(step)
            multiplier_steps.append(
                tuple(map(_complementary_step, product, slack, multiplier, step))
            )
        else:
            slack_steps.append(
                None if step is None else _complementary_step(product, multiplier, slack, step)
            )
            multiplier_steps.append(step)
    return Constraints(*slack_steps), Constraints(*multiplier_steps)


def newton_direction(system: NewtonSystem, target: Constraints) -> Iterate:
    """Return the Newton step towards the point where each slack × multiplier is its `target`."""
    program, cpu, width = system.program, system.cpu, system.program.width
    slack, multiplier, start_s = system.iterate
    has_common_start = slack.ready is not None
    gradients = [
        gradient
        - target.lower[variable] / slack.lower[variable]
        + target.upper[variable] / slack.upper[variable]
        for variable, gradient in enumerate(system.gradients)
    ]

    # These are the residuals after the CPUs' own steps, with all multipliers held.
    end_s = end_of(program, slack)
    cycles_step = -width[CYCLES] * cpu.cycles_inverse * gradients[CYCLES]
    compute_s = (cpu.cycles + cycles_step) * cpu.period
    compute_s -= cpu.cycles * width[PERIOD] * cpu.period_inverse * gradients[PERIOD]
    residual_s = system.uplink.airtime_s + (start_s[None] if has_common_start else compute_s)
    residual_s -= end_s[None]
    residual_s += target.deadline / multiplier.deadline
    budget_residual = (
        offloaded_gigacycles(program, slack) - program.spare_by(end_s) - sum_clients(cycles_step)
    )
    budget_residual += target.budget / multiplier.budget

    uplink = _uplink_step(
        system.solve_block, system.deadline_diagonal, _uplink_values(gradients), residual_s
    )
    if has_common_start:
        step = _step_with_common_start(system, target, uplink, budget_residual, compute_s)
    else:
        step = _step_with_own_starts(system, target, uplink, budget_residual)

    time_step = step.uplink.multiplier if step.ready is None else step.ready
    period_step = -cpu.period_inverse * (gradients[PERIOD] + cpu.period_scale * time_step)
    marginal_step = cpu.period * time_step - step.budget[None]
    cycles_step = -cpu.cycles_inverse * (gradients[CYCLES] + width[CYCLES] * marginal_step)
    positions = _per_variable(step.uplink.positions, period_step, cycles_step)
    known = Constraints(
        lower=positions,
        upper=tuple(-position for position in positions),
        deadline=step.uplink.multiplier,
        ready=step.ready,
        budget=step.budget,
        end=() if step.end_s is None else (step.end_s, -step.end_s),
    )
    return Iterate(*_all_steps(system.iterate, target, known), step.start_s)
