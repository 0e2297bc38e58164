"""The interior-point iteration, from an infeasible start to a certificate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jdtfl.game.optimal.certificate import Certificate, certify
from jdtfl.game.optimal.iterate import Constraints, Iterate, broadcast_like, uplink_state
from jdtfl.game.optimal.newton import NewtonSystem, linearise, newton_direction
from jdtfl.game.optimal.program import PerCell, Program, ProgramData, make_program
from jdtfl.game.optimal.start import starting_iterate
from jdtfl.game.optimal.uplink_block import UplinkBlock
from jdtfl.game.result import Status, first_status
from jdtfl.numerics.batching import broadcast_batch, max_clients, sum_clients
from jdtfl.numerics.loops import iterate_until


class GapTolerance(NamedTuple):
    """The relative duality gap that the solver aims for, and the largest that it accepts."""

    aim: float
    acceptable: float


GAP_TOLERANCES = {"float32": GapTolerance(1e-4, 5e-4), "float64": GapTolerance(1e-9, 1e-7)}
MAX_ITERATIONS = 100
# After this many iterations, a gap that rounding keeps above the aim may be accepted.
_ITERATIONS_FOR_AIM = 20
# In a cell that is almost infeasible, rounding alone exceeds the acceptable gap, and may do so by
# up to this factor. Leaving such a cell out would lower a mean, since it is among the costliest.
_MAX_ROUNDING_FACTOR = 40
_FRACTION_TO_BOUNDARY = 0.99
_FIRST_CENTRING = 0.2
# For a derivative, further steps lower the complementarity by this factor. In float32, a much lower
# one would spoil the derivative.
_POLISHING_STEPS, _POLISHING_FACTOR = 6, 0.1


class Solution(NamedTuple):
    """The state of the iteration, and in the end its result.

    Attributes:
        iterate: The current iterate.
        gap: Its duality gap.
        iterations: The number of steps so far.
        status: NOT_CONVERGED until there is a certificate, and then FEASIBLE or SERVER.
        centring: The centring parameter: the share of its complementarity that the next step aims
            for.
        end_s: The end of the allocation that the gap is for, if the end is a variable.
    """

    iterate: Iterate
    gap: PerCell
    iterations: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    centring: PerCell
    end_s: PerCell | None


def _per_client_values(values: Constraints) -> list[Array]:
    return jax.tree.leaves((values.lower, values.upper, values.deadline, values.ready))


def _reduce_constraints(combine: Any, reduce_clients: Any, values: Constraints) -> Array:
    per_client = functools.reduce(combine, _per_client_values(values))
    return functools.reduce(combine, (reduce_clients(per_client), values.budget, *values.end))


def _step_length(values: Constraints, steps: Constraints) -> PerCell:
    """Return the longest step, up to 1, that keeps all values positive."""
    relative_falls = jax.tree.map(lambda value, step: -step / value, values, steps)
    largest = _reduce_constraints(jnp.maximum, max_clients, relative_falls)
    return _FRACTION_TO_BOUNDARY / jnp.maximum(largest, _FRACTION_TO_BOUNDARY)


def _moved(values: Any, steps: Any, length: Array) -> Any:
    def move(value: Array, step: Array) -> Array:
        # A finished cell has the length 0, and its step may be NaN.
        return jnp.where(
            broadcast_like(length, value) > 0, value + broadcast_like(length, value) * step, value
        )

    return jax.tree.map(move, values, steps)


def _complementarity(iterate: Iterate) -> PerCell:
    """Return the mean product of a slack and its multiplier."""
    slack, multiplier, _ = iterate
    count = len(slack.deadline) * len(_per_client_values(slack)) + 1 + len(slack.end)
    products = jax.tree.map(jnp.multiply, slack, multiplier)
    return _reduce_constraints(jnp.add, sum_clients, products) / count


def _minimum_complementarity(objective: PerCell, iterate: Iterate) -> PerCell:
    """Return the lowest target. One far below what the gap needs only spoils the conditioning."""
    aim = objective.dtype.type(GAP_TOLERANCES[objective.dtype.name].aim)
    return aim * objective / (70 * len(iterate.slack.deadline))


def _take_step(system: NewtonSystem, target: PerCell, is_moving: Array) -> tuple[Iterate, PerCell]:
    """Step towards the complementarity `target`, and return the iterate and the next centring."""
    slack, multiplier, start_s = system.iterate
    steps = newton_direction(system, jax.tree.map(lambda own: broadcast_like(target, own), slack))
    primal_length = jnp.where(is_moving, _step_length(slack, steps.slack), 0)
    dual_length = jnp.where(is_moving, _step_length(multiplier, steps.multiplier), 0)
    iterate = Iterate(
        _moved(slack, steps.slack, primal_length),
        _moved(multiplier, steps.multiplier, dual_length),
        _moved(start_s, steps.start_s, primal_length),
    )
    # A short step means that the iterate is off the central path, so the next one centres more.
    return iterate, jnp.clip((1 - jnp.minimum(primal_length, dual_length)) ** 2, 0.05, 0.5)


def _system_at(program: Program, block: UplinkBlock, iterate: Iterate) -> NewtonSystem:
    return linearise(program, block, iterate, uplink_state(program, block, iterate.slack.lower))


def _certificate_of(system: NewtonSystem) -> Certificate:
    return certify(system.program, system.iterate, system.uplink, system.uplink_gradients)


def polish(block: UplinkBlock, program: Program, solution: Iterate) -> Iterate:
    """Take a few more steps from a solution, which show more clearly which constraints are active.

    A derivative needs that, and a certificate does not.
    """
    program, solution = broadcast_batch((program, solution), solution.start_s.ndim)
    objective = _certificate_of(_system_at(program, block, solution)).objective
    lowest = _POLISHING_FACTOR * _minimum_complementarity(objective, solution)

    def step(_: Array, state: tuple[Iterate, PerCell]) -> tuple[Iterate, PerCell]:
        iterate, centring = state
        target = jnp.maximum(_complementarity(iterate) * centring, lowest)
        return _take_step(_system_at(program, block, iterate), target, target > 0)

    first = solution, jnp.full_like(lowest, _FIRST_CENTRING)
    return jax.lax.fori_loop(0, _POLISHING_STEPS, step, first)[0]


def _packed(solution: Solution) -> Solution:
    """Store the two slacks of each box as one. They add up to 1, so the smaller and a sign do."""
    slack = solution.iterate.slack
    nearer = jax.tree.map(lambda low, up: jnp.where(low < up, low, -up), slack.lower, slack.upper)
    slack = slack._replace(lower=nearer, upper=())
    return solution._replace(iterate=solution.iterate._replace(slack=slack))


def _unpacked(solution: Solution) -> Solution:
    slack = solution.iterate.slack
    lower = tuple(jnp.where(nearer > 0, nearer, 1 + nearer) for nearer in slack.lower)
    upper = tuple(jnp.where(nearer > 0, 1 - nearer, -nearer) for nearer in slack.lower)
    slack = slack._replace(lower=lower, upper=upper)
    return solution._replace(iterate=solution.iterate._replace(slack=slack))


def _is_running(solution: Solution) -> Array:
    return (solution.status == int(Status.NOT_CONVERGED)) & (solution.iterations < MAX_ITERATIONS)


def _next_solution(program: Program, block: UplinkBlock, last: Solution) -> Solution:
    """Certify the last iterate, and take a step in the cells whose gap is still too wide."""
    system = _system_at(program, block, last.iterate)
    certificate = _certificate_of(system)
    objective = certificate.objective
    aim, acceptable = map(objective.dtype.type, GAP_TOLERANCES[objective.dtype.name])
    for_rounding = jnp.minimum(
        2 * certificate.rounding, _MAX_ROUNDING_FACTOR * acceptable * objective
    )
    tolerance = jnp.where(
        last.iterations < _ITERATIONS_FOR_AIM,
        aim * objective,
        acceptable * objective + for_rounding,
    )
    status = first_status(
        (~_is_running(last), last.status),
        (certificate.gap <= tolerance, Status.FEASIBLE),
        (certificate.is_infeasible, Status.SERVER),
        (True, Status.NOT_CONVERGED),
    )
    is_moving = _is_running(last) & (status == int(Status.NOT_CONVERGED))

    target = jnp.maximum(
        _complementarity(last.iterate) * last.centring,
        _minimum_complementarity(objective, last.iterate),
    )
    iterate, centring = _take_step(system, target, is_moving)
    gap, end_s = jax.tree.map(
        functools.partial(jnp.where, _is_running(last)),
        (certificate.gap, certificate.end_s),
        (last.gap, last.end_s),
    )
    iterations = last.iterations + is_moving.astype(jnp.int32)
    return Solution(iterate, gap, iterations, status, centring, end_s)


def minimise(block: UplinkBlock, common_start: bool, data: ProgramData, wanted: Array) -> Solution:
    """Iterate until every `wanted` cell of the batch has a certificate, or is out of iterations."""
    program = make_program(data)
    wanted = jnp.broadcast_to(wanted, program.budget_may_bind.shape)
    first = Solution(
        starting_iterate(program, block, common_start),
        gap=jnp.full_like(program.deadline_s, jnp.inf),
        iterations=jnp.zeros(wanted.shape, jnp.int32),
        status=first_status((wanted, Status.NOT_CONVERGED)),
        centring=jnp.full_like(program.deadline_s, _FIRST_CENTRING),
        end_s=None if program.variable_end is None else program.deadline_s,
    )

    def step(last: Solution) -> Solution:
        # Deriving the program again takes less time than reading it from memory.
        return _packed(_next_solution(make_program(data), block, _unpacked(last)))

    return _unpacked(iterate_until(lambda last: ~_is_running(last).any(), step, _packed(first)))
