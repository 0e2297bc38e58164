"""The interior-point iteration, from an infeasible start to a certificate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jdtfl.game.optimal.certificate import certify
from jdtfl.game.optimal.newton import Constraints, Iterate, linearise, value_of
from jdtfl.game.optimal.packing import packed, unpacked
from jdtfl.game.optimal.program import (
    CYCLES,
    PACE,
    POWER,
    Limits,
    PerCell,
    PerClient,
    Program,
    program_of,
)
from jdtfl.game.result import Status, first_cause
from jdtfl.numerics.batching import max_clients, sum_clients
from jdtfl.numerics.iteration import Iteration, Keep, until_settled

MAX_ITERATIONS = 100
# After this many, a gap that rounding keeps above the aim may pass the looser tolerance.
_PATIENCE = 20
# Relative gaps: the aim, and the most that is called optimal.
TOLERANCES = {"float32": (1e-4, 5e-4), "float64": (1e-9, 1e-7)}
_TO_BOUNDARY = 0.99


class Solution(NamedTuple):
    iterate: Iterate
    gradient_x: PerClient
    gap_j: PerCell
    iterations: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    centring: PerCell


def _per_cell(value: Array, like: Array) -> Array:
    return value if like.ndim == value.ndim else value[None]


def _over_constraints(combine: Any, reduce: Any, values: Constraints) -> Array:
    per_client = functools.reduce(combine, jax.tree.leaves(values[:-1]))
    return combine(reduce(per_client), values.budget)


def _first(program: Program, radio: Any, common: bool) -> Iterate:
    width, deadline_s = program.width, program.deadline_s[None]
    half = jnp.full_like(width[POWER], 0.5)
    power = jnp.full_like(half, 0.8)
    uplink = radio.uplink(program, jnp.exp(program.low[POWER] + width[POWER] * power))
    moved = jnp.clip(
        0.9 * program.spare_gigacycles / jnp.maximum(sum_clients(width[CYCLES]), 1e-9), 0.01, 0.5
    )
    cycles = program.low[CYCLES] + width[CYCLES] * (1 - moved[None])
    busy_s = jnp.minimum(
        max_clients(uplink.busy_s)[None] if common else uplink.busy_s, 0.8 * deadline_s
    )
    wanted = 0.9 * (deadline_s - busy_s) / jnp.maximum(cycles, 1e-9)
    pace = jnp.clip((wanted - program.low[PACE]) / jnp.maximum(width[PACE], 1e-12), 0.02, 0.9)
    lower = (power, pace, 1 - moved[None] + 0 * half)
    pace = program.low[PACE] + width[PACE] * pace
    cycle_j = program.energy_coefficient[None] / pace**2

    start_s = 0.95 * (deadline_s - busy_s)[0]
    ends_s = start_s[None] if common else cycles * pace
    slack = Constraints(
        lower,
        tuple(1 - position for position in lower),
        deadline=jnp.maximum(deadline_s - uplink.busy_s - ends_s, 0.05 * deadline_s),
        ready=jnp.maximum(ends_s - cycles * pace, 0.05 * deadline_s) if common else None,
        budget=jnp.maximum(
            program.spare_gigacycles - moved * sum_clients(width[CYCLES]),
            0.1 * program.spare_gigacycles,
        ),
    )
    energy_j = sum_clients(
        uplink.power_w * jnp.minimum(uplink.upload_s, deadline_s) + cycle_j * cycles
    )
    target = 0.1 * energy_j / len(half)
    return Iterate(slack, jax.tree.map(lambda s: _per_cell(target, s) / s, slack), start_s)


def _longest_step(values: Constraints, steps: Constraints) -> PerCell:
    shrinking = _over_constraints(
        jnp.maximum, max_clients, jax.tree.map(lambda v, s: -s / v, values, steps)
    )
    return _TO_BOUNDARY / jnp.maximum(shrinking, _TO_BOUNDARY)


def _moved(values: Any, steps: Any, length: Array) -> Any:
    def move(value: Array, step: Array) -> Array:
        # A finished cell's step may be NaN.
        return jnp.where(
            _per_cell(length, value) > 0, value + _per_cell(length, value) * step, value
        )

    return jax.tree.map(move, values, steps)


def _mean_product(slack: Constraints, price: Constraints) -> PerCell:
    count = len(slack.deadline) * (len(jax.tree.leaves(slack)) - 1) + 1
    return _over_constraints(jnp.add, sum_clients, jax.tree.map(jnp.multiply, slack, price)) / count


def minimise(radio: Any, common: bool, limits: Limits, wanted: Array) -> Solution:
    """Iterate until every `wanted` cell has a certificate, or is out of iterations."""
    program, dtype = program_of(limits), limits.deadline_s.dtype
    wanted = jnp.broadcast_to(wanted, program.binding.shape)
    aim, most = map(dtype.type, TOLERANCES[dtype.name])
    unsettled = int(Status.NOT_CONVERGED)

    def going(solution: Solution) -> Array:
        return (solution.status == unsettled) & (solution.iterations < MAX_ITERATIONS)

    def step(program: Program, last: Solution, keep: Keep) -> Solution:
        iterate, (slack, price, _) = last.iterate, last.iterate
        uplink = radio.uplink(program, jnp.exp(value_of(program, iterate, POWER)))
        gradient_x, direction = linearise(program, radio, iterate, uplink)
        gradient_x = keep(gradient_x)
        bounds = keep(certify(program, iterate, uplink, gradient_x))
        tolerance = jnp.where(last.iterations < _PATIENCE, aim, most)
        status = first_cause(
            (~going(last), last.status),
            (bounds.gap_j <= tolerance * bounds.energy_j, Status.FEASIBLE),
            (bounds.impossible, Status.SERVER),
            (True, Status.NOT_CONVERGED),
        )
        moving = going(last) & (status == unsettled)

        mean = _mean_product(slack, price)
        # Pushing the products far below what the tolerance needs only spoils the conditioning.
        floor = aim * bounds.energy_j / (70 * len(slack.deadline))
        target = keep(jnp.maximum(mean * last.centring, floor))
        steps = direction(jax.tree.map(lambda s: _per_cell(target, s), slack), keep)
        primal, dual = _longest_step(slack, steps.slack), _longest_step(price, steps.price)
        primal, dual = jnp.where(moving, primal, 0), jnp.where(moving, dual, 0)
        iterate = Iterate(
            _moved(slack, steps.slack, primal),
            _moved(price, steps.price, dual),
            _moved(iterate.start_s, steps.start_s, primal),
        )
        # A short step means that the iterate is off the central path: aim lower more gently.
        centring = jnp.clip((1 - jnp.minimum(primal, dual)) ** 2, 0.05, 0.5)
        gap_j = jnp.where(going(last), bounds.gap_j, last.gap_j)
        return Solution(
            iterate, gradient_x, gap_j, last.iterations + moving.astype(jnp.int32), status, centring
        )

    first = Solution(
        _first(program, radio, common),
        gradient_x=jnp.zeros_like(program.uploading),
        gap_j=jnp.full_like(program.deadline_s, jnp.inf),
        iterations=jnp.zeros(wanted.shape, jnp.int32),
        status=first_cause((wanted, Status.NOT_CONVERGED)),
        centring=jnp.full_like(program.deadline_s, 0.2),
    )
    iteration = Iteration(
        constants=program_of,
        step=step,
        settled=lambda last: ~going(last),
        pack=lambda last: last._replace(iterate=packed(last.iterate)),
        unpack=lambda last: last._replace(iterate=unpacked(last.iterate)),
        is_chain=program.heard is None,
    )
    return until_settled(iteration, len(program.uploading), limits, first)
