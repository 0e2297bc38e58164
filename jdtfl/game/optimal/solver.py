"""`solver = "optimal"` for one cell."""

import functools

import jax
import jax.numpy as jnp

from jdtfl.game.feasibility import least_powers
from jdtfl.game.optimal.certificate import best_pace
from jdtfl.game.optimal.chain import Chain
from jdtfl.game.optimal.dense import Dense
from jdtfl.game.optimal.envelope import Optimum, energy_tangent
from jdtfl.game.optimal.interior import minimise
from jdtfl.game.optimal.newton import value_of
from jdtfl.game.optimal.program import CYCLES, POWER, limits_of, program_of
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision, Status, first_cause
from jdtfl.numerics.batching import batch_last


def optimum(problem: Problem) -> Decision:
    """The least energy over power, frequency and twin ratio together, with its certificate."""
    frozen = jax.lax.stop_gradient(problem)
    clients = frozen.clients
    cause, least_power_w = least_powers(frozen)
    limits = limits_of(frozen, least_power_w)
    program = program_of(limits)
    wanted = (cause == int(Status.FEASIBLE)) & clients.uploading.any()
    radio = Chain(interferes=problem.access == "noma") if program.heard is None else Dense()
    solution = batch_last(functools.partial(minimise, radio, problem.common))(limits, wanted)

    iterate = solution.iterate
    power_w = jnp.clip(
        jnp.exp(value_of(program, iterate, POWER)), clients.power_min_w, clients.power_max_w
    )
    moved = program.width[CYCLES] * iterate.slack.upper[CYCLES] / program.gigacycles
    ratio = jnp.where(program.binding, jnp.minimum(moved, clients.ratio_max), clients.ratio_max)
    status = first_cause((~wanted, cause), (True, solution.status))

    time_price = iterate.price.ready if problem.common else iterate.price.deadline
    at = Optimum(
        power_w,
        1 / best_pace(program, time_price),
        ratio,
        solution.gradient_x,
        iterate.price.deadline,
        time_price,
        jnp.where(program.binding, iterate.price.budget, 0),
    )
    # An unsolved cell's values must not reach the gradient of a batch, not even as 0 × NaN.
    solved = wanted & (status == int(Status.FEASIBLE))
    at = jax.tree.map(lambda value: jnp.where(solved, value, 1), at)
    return Decision(
        power_w,
        None,
        ratio,
        status,
        iterations=solution.iterations,
        gap_j=jnp.where(clients.uploading.any(), solution.gap_j, 0),
        energy_tangent=jnp.where(solved, energy_tangent(problem, at), 0),
    )
