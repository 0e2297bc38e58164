"""`solver = "optimal"` for one cell."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jdtfl.game.feasibility import least_resources
from jdtfl.game.optimal.bands import Bands
from jdtfl.game.optimal.certificate import best_pace
from jdtfl.game.optimal.chain import Chain
from jdtfl.game.optimal.dense import Dense
from jdtfl.game.optimal.envelope import Optimum, objective_tangent
from jdtfl.game.optimal.interior import minimise
from jdtfl.game.optimal.iterate import shares_of, value_of
from jdtfl.game.optimal.program import CYCLES, POWER, limits_of, program_of
from jdtfl.game.optimal.start import within_reach
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision, Status, first_cause
from jdtfl.numerics.batching import batch_last


def _radio_of(problem: Problem) -> Any:
    if problem.access == "fdma":
        return Bands()
    return Chain(interferes=problem.access == "noma") if problem.is_chain else Dense()


def optimum(problem: Problem) -> Decision:
    """The least objective over all of the clients' variables together, with its certificate."""
    frozen = jax.lax.stop_gradient(problem)
    clients, guess_s, unit = frozen.clients, None, frozen.energy_weight
    if problem.timed:
        unit = jnp.maximum(frozen.energy_weight, frozen.latency_weight)
        weights = {n: getattr(frozen, n) / unit for n in ("energy_weight", "latency_weight")}
        frozen, guess_s = within_reach(dataclasses.replace(frozen, **weights))
    cause, least = least_resources(frozen)
    limits = limits_of(frozen, least, guess_s)
    program = program_of(limits)
    wanted = (cause == int(Status.FEASIBLE)) & clients.uploading.any()
    solution = batch_last(functools.partial(minimise, _radio_of(problem), problem.common))(
        limits, wanted
    )

    slack, price, _ = solution.iterate
    power_w = jnp.clip(
        jnp.exp(value_of(program, slack.lower, POWER)), clients.power_min_w, clients.power_max_w
    )
    moved = program.width[CYCLES] * slack.upper[CYCLES] / program.gigacycles
    # Near 1 a ratio is coarse, and must not leave more cycles than the certificate counts.
    kept = value_of(program, slack.lower, CYCLES) / program.gigacycles
    moved = jnp.where(moved > 0.9, 1 - kept + jnp.finfo(kept.dtype).eps, moved)
    ratio = jnp.where(program.binding, jnp.minimum(moved, clients.ratio_max), clients.ratio_max)
    band_share = shares_of(program, slack.lower)
    status = first_cause((~wanted, cause), (True, solution.status))

    time_price = price.ready if problem.common else price.deadline
    prices = (price.deadline, time_price, jnp.where(program.binding, price.budget, 0))
    at = Optimum(
        power_w,
        1 / best_pace(program, time_price),
        ratio,
        band_share,
        solution.end_s,
        solution.gradient_x,
        *(value * unit if problem.timed else value for value in prices),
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
        gap_j=jnp.where(clients.uploading.any(), solution.gap * unit, 0),
        tangent=jnp.where(solved, objective_tangent(problem, at), 0),
        band_share=band_share,
        end_s=solution.end_s,
    )
