"""The interior-point iteration, from an infeasible start to a certificate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jdtfl.game.optimal.certificate import certify
from jdtfl.game.optimal.iterate import Constraints, Iterate, uplink_of
from jdtfl.game.optimal.newton import linearise
from jdtfl.game.optimal.program import Limits, PerCell, Program, program_of
from jdtfl.game.optimal.start import first_iterate, per_cell
from jdtfl.game.result import Status, first_cause
from jdtfl.numerics.batching import max_clients, spread, sum_clients
from jdtfl.numerics.loops import until

MAX_ITERATIONS = 100
# After this many, a gap that rounding keeps above the aim may pass the looser tolerance.
_PATIENCE = 20
# Relative gaps: the aim, and the most that is called optimal.
TOLERANCES = {"float32": (1e-4, 5e-4), "float64": (1e-9, 1e-7)}
# In a cell that is all but infeasible, rounding alone exceeds that, and may by up to this factor.
# To leave such a cell out would lower a mean, since it is among the costliest.
_MOST_ROUNDING = 40
_TO_BOUNDARY = 0.99
# For a derivative the products go this much lower. In float32, far lower ones would spoil it.
_SHARPENING_STEPS, _SHARPER = 6, 0.1


class Solution(NamedTuple):
    iterate: Iterate
    gap: PerCell
    iterations: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    centring: PerCell
    end_s: PerCell | None  # of the allocation that the gap is for


def _over_constraints(combine: Any, reduce: Any, values: Constraints) -> Array:
    per_client = functools.reduce(combine, jax.tree.leaves(values[:-2]))
    return functools.reduce(combine, (reduce(per_client), values.budget, *values.end))


def _longest_step(values: Constraints, steps: Constraints) -> PerCell:
    shrinking = _over_constraints(
        jnp.maximum, max_clients, jax.tree.map(lambda v, s: -s / v, values, steps)
    )
    return _TO_BOUNDARY / jnp.maximum(shrinking, _TO_BOUNDARY)


def _moved(values: Any, steps: Any, length: Array) -> Any:
    def move(value: Array, step: Array) -> Array:
        # A finished cell's step may be NaN.
        return jnp.where(per_cell(length, value) > 0, value + per_cell(length, value) * step, value)

    return jax.tree.map(move, values, steps)


def _mean_product(slack: Constraints, price: Constraints) -> PerCell:
    count = len(slack.deadline) * len(jax.tree.leaves(slack[:-2])) + 1 + len(slack.end)
    return _over_constraints(jnp.add, sum_clients, jax.tree.map(jnp.multiply, slack, price)) / count


def _least_product(objective: PerCell, iterate: Iterate) -> PerCell:
    """Pushing the products far below what the tolerance needs only spoils the conditioning."""
    aim = objective.dtype.type(TOLERANCES[objective.dtype.name][0])
    return aim * objective / (70 * len(iterate.slack.deadline))


def _stepped(
    iterate: Iterate, direction: Any, target: PerCell, moving: Array
) -> tuple[Iterate, PerCell]:
    """One step towards products of `target`, and the share of its products to aim for next."""
    slack, price, _ = iterate
    steps = direction(jax.tree.map(lambda s: per_cell(target, s), slack))
    primal, dual = _longest_step(slack, steps.slack), _longest_step(price, steps.price)
    primal, dual = jnp.where(moving, primal, 0), jnp.where(moving, dual, 0)
    later = Iterate(
        _moved(slack, steps.slack, primal),
        _moved(price, steps.price, dual),
        _moved(iterate.start_s, steps.start_s, primal),
    )
    # A short step means that the iterate is off the central path: aim lower more gently.
    return later, jnp.clip((1 - jnp.minimum(primal, dual)) ** 2, 0.05, 0.5)


def sharpened(radio: Any, program: Program, solution: Iterate) -> Iterate:
    """The solution after some more steps, which show which constraints hold with equality.

    A certificate needs less of that than a derivative does.
    """
    program, solution = spread((program, solution), solution.start_s.ndim)
    uplink = uplink_of(program, radio, solution.slack.lower)
    slopes, _ = linearise(program, radio, solution, uplink)
    floor = _SHARPER * _least_product(
        certify(program, solution, uplink, slopes).objective, solution
    )

    def step(_: Array, state: tuple[Iterate, PerCell]) -> tuple[Iterate, PerCell]:
        iterate, centring = state
        uplink = uplink_of(program, radio, iterate.slack.lower)
        target = jnp.maximum(_mean_product(iterate.slack, iterate.price) * centring, floor)
        direction = linearise(program, radio, iterate, uplink)[1]
        return _stepped(iterate, direction, target, target > 0)

    return jax.lax.fori_loop(0, _SHARPENING_STEPS, step, (solution, jnp.full_like(floor, 0.2)))[0]


def _packed(solution: Solution) -> Solution:
    """A box's two slacks add up to 1, so the smaller one and a sign hold both."""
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


def minimise(radio: Any, common: bool, limits: Limits, wanted: Array) -> Solution:
    """Iterate until every `wanted` cell has a certificate, or is out of iterations."""
    program, dtype = program_of(limits), limits.deadline_s.dtype
    wanted = jnp.broadcast_to(wanted, program.binding.shape)
    aim, most = map(dtype.type, TOLERANCES[dtype.name])
    unsettled = int(Status.NOT_CONVERGED)

    def going(solution: Solution) -> Array:
        return (solution.status == unsettled) & (solution.iterations < MAX_ITERATIONS)

    def step(program: Program, last: Solution) -> Solution:
        iterate, (slack, price, _) = last.iterate, last.iterate
        uplink = uplink_of(program, radio, slack.lower)
        slopes, direction = linearise(program, radio, iterate, uplink)
        bounds = certify(program, iterate, uplink, slopes)
        coarsest = jnp.minimum(2 * bounds.rounding, _MOST_ROUNDING * most * bounds.objective)
        tolerance = jnp.where(
            last.iterations < _PATIENCE, aim * bounds.objective, most * bounds.objective + coarsest
        )
        status = first_cause(
            (~going(last), last.status),
            (bounds.gap <= tolerance, Status.FEASIBLE),
            (bounds.impossible, Status.SERVER),
            (True, Status.NOT_CONVERGED),
        )
        moving = going(last) & (status == unsettled)

        mean = _mean_product(slack, price)
        target = jnp.maximum(mean * last.centring, _least_product(bounds.objective, iterate))
        iterate, centring = _stepped(iterate, direction, target, moving)
        gap, end_s = jax.tree.map(
            functools.partial(jnp.where, going(last)),
            (bounds.gap, bounds.end_s),
            (last.gap, last.end_s),
        )
        iterations = last.iterations + moving.astype(jnp.int32)
        return Solution(iterate, gap, iterations, status, centring, end_s)

    first = Solution(
        first_iterate(program, radio, common),
        gap=jnp.full_like(program.deadline_s, jnp.inf),
        iterations=jnp.zeros(wanted.shape, jnp.int32),
        status=first_cause((wanted, Status.NOT_CONVERGED)),
        centring=jnp.full_like(program.deadline_s, 0.2),
        end_s=None if program.ending is None else program.deadline_s,
    )

    def stored_step(last: Solution) -> Solution:
        # Deriving the program again takes less time than reading it from memory.
        return _packed(step(program_of(limits), _unpacked(last)))

    return _unpacked(until(lambda last: ~going(last).any(), stored_step, _packed(first)))
