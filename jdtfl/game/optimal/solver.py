"""`solver = "optimal"` for one cell."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from jdtfl.game.feasibility import least_resources
from jdtfl.game.optimal.bands import Bands
from jdtfl.game.optimal.chain import Chain
from jdtfl.game.optimal.dense import Dense
from jdtfl.game.optimal.interior import TOLERANCES, minimise
from jdtfl.game.optimal.iterate import Constraints, shares_of, value_of
from jdtfl.game.optimal.program import CYCLES, POWER, Program, limits_of, program_of
from jdtfl.game.optimal.sensitivity import slack_at_optimum
from jdtfl.game.optimal.start import within_reach
from jdtfl.game.problem import Clients, Problem
from jdtfl.game.result import Decision, Status, first_cause
from jdtfl.numerics.batching import batch_last, varying_alike
from jdtfl.numerics.derivatives import differentiable_if, with_slope_of
from jdtfl.numerics.elementary import exp


def _radio_of(problem: Problem) -> Any:
    if problem.access == "fdma":
        return Bands()
    return Chain(interferes=problem.access == "noma") if problem.is_chain else Dense()


def _moves(clients: Clients, program: Program, slack: Constraints) -> Decision:
    """The powers, twin ratios and shares of the band that these slacks stand for."""
    power_w = exp(value_of(program, slack.lower, POWER))
    moved = program.width[CYCLES] * slack.upper[CYCLES] / program.gigacycles
    # Near 1 a ratio is coarse, and must not leave more cycles than the certificate counts.
    kept = value_of(program, slack.lower, CYCLES) / program.gigacycles
    moved = jnp.where(moved > 0.9, 1 - kept + jnp.finfo(kept.dtype).eps, moved)
    moved = with_slope_of(moved, jnp.minimum(moved, clients.ratio_max))
    return Decision(
        with_slope_of(power_w, jnp.clip(power_w, clients.power_min_w, clients.power_max_w)),
        None,
        jnp.where(program.binding, moved, clients.ratio_max),
        band_share=shares_of(program, slack.lower),
    )


def _minimum(problem: Problem, is_needed: Any = True) -> Decision:
    """The least objective, or no iteration at all unless it `is_needed`."""
    radio, guess_s, unit = _radio_of(problem), None, jax.lax.stop_gradient(problem.energy_weight)
    if problem.timed:
        unit = jnp.maximum(unit, jax.lax.stop_gradient(problem.latency_weight))
        weights = {n: getattr(problem, n) / unit for n in ("energy_weight", "latency_weight")}
        problem, guess_s = within_reach(dataclasses.replace(problem, **weights))
    frozen = jax.lax.stop_gradient(problem)
    cause, least = least_resources(frozen)
    is_used = frozen.clients.uploading.any()
    wanted = (cause == int(Status.FEASIBLE)) & is_used & is_needed
    solution = batch_last(functools.partial(minimise, radio, problem.common))(
        limits_of(frozen, least, guess_s), wanted
    )
    status = first_cause((~wanted, cause), (True, solution.status))

    problem = differentiable_if(wanted & (status == int(Status.FEASIBLE)), problem)
    program = program_of(limits_of(problem, least, guess_s))
    slack = slack_at_optimum(radio, program, solution.iterate)
    end_s = None
    if solution.end_s is not None:
        # Time that is free is taken, wherever the iterate's own end lies.
        end_s = jnp.where(problem.latency_weight > 0, slack.end[0], problem.deadline_s)
        end_s = with_slope_of(end_s, solution.end_s)
    return _moves(problem.clients, program, slack)._replace(
        status=status,
        iterations=solution.iterations,
        gap_j=jnp.where(is_used, solution.gap * unit, 0),
        end_s=end_s,
    )


def _cheapest_of_the_fastest(problem: Problem) -> Decision:
    """`_minimum`, and where energy has no weight, then the least energy that ends as soon.

    Both solves are trips of one loop, so that the solver is compiled once.
    """
    dtype = problem.deadline_s.dtype
    # The second needs some room to start in, and takes half of the gap that the first aims for.
    room = 1 + TOLERANCES[dtype.name][0] / 2

    def trip(best: Decision, is_second: Scalar) -> tuple[Decision, None]:
        is_tied = is_second & (problem.energy_weight == 0) & (best.status == int(Status.FEASIBLE))
        assert best.end_s is not None
        end_s = jnp.minimum(best.end_s * room, problem.deadline_s)
        second: dict[str, Any] = {"deadline_s": end_s, "energy_weight": 1, "latency_weight": 0}
        own: Any = {
            n: jnp.where(is_tied, value, getattr(problem, n)) for n, value in second.items()
        }
        found = _minimum(dataclasses.replace(problem, **own), is_tied | ~is_second)
        later_s = jax.lax.stop_gradient(problem.latency_weight * (end_s - best.end_s))
        found = found._replace(
            iterations=found.iterations + best.iterations,
            gap_j=jnp.where(is_second, best.gap_j + later_s, found.gap_j),
        )
        is_taken = ~is_second | (is_tied & (found.status == int(Status.FEASIBLE)))
        return jax.tree.map(functools.partial(jnp.where, is_taken), found, best), None

    zeros, zero = jnp.zeros_like(problem.clients.snr_per_w), jnp.zeros((), dtype)
    shares, count = zeros if problem.access == "fdma" else None, jnp.int32(0)
    first = Decision(zeros, None, zeros, count, jnp.array(False), count, zero, shares, zero)
    return jax.lax.scan(trip, varying_alike((first, problem))[0], jnp.array([False, True]))[0]


def optimum(problem: Problem) -> Decision:
    """The least objective over all of the clients' variables together, with its certificate."""
    return _cheapest_of_the_fastest(problem) if problem.timed else _minimum(problem)
