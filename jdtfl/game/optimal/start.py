"""Where the iteration starts: inside the boxes, but not always within the other constraints."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jdtfl.game.costs import settle
from jdtfl.game.optimal.iterate import Constraints, Iterate, uplink_of
from jdtfl.game.optimal.program import CYCLES, PACE, POWER, SHARE, Program
from jdtfl.game.problem import GIGA, Problem
from jdtfl.game.result import Decision
from jdtfl.numerics.batching import max_clients, sum_clients
from jdtfl.numerics.storing import stored_on_cpu


def per_cell(value: Array, like: Array) -> Array:
    return value if like.ndim == value.ndim else value[None]


def within_reach(problem: Problem) -> tuple[Problem, Scalar]:
    """The same optimum with a deadline on its own scale, and a guess at the round's end.

    No optimum ends later than any allocation's objective over the latency's weight. That holds
    for a late allocation too, whose quotient is beyond the deadline anyway.
    """
    given, problem = problem, jax.lax.stop_gradient(problem)
    clients, weight = problem.clients, problem.latency_weight
    time_price = weight / jnp.maximum(clients.uploading.sum(dtype=weight.dtype), 1)
    cube = time_price / jnp.maximum(2 * problem.energy_weight * problem.energy_coefficient, 1e-30)
    freq_ghz = jnp.clip(jnp.cbrt(cube), clients.freq_min_ghz, clients.freq_max_ghz)
    twins = jnp.minimum(problem.server_ghz / freq_ghz.sum(), 1)
    plain = settle(
        problem, Decision(clients.power_max_w, freq_ghz * GIGA, twins * clients.ratio_max)
    )
    deadline_s = jnp.fmin(problem.deadline_s, 2 * plain.objective / weight)
    guess_s = jnp.fmin(1.2 * plain.latency_s, 0.95 * deadline_s)
    deadline_s = jnp.where(deadline_s < problem.deadline_s, deadline_s, given.deadline_s)
    return dataclasses.replace(given, deadline_s=deadline_s), guess_s


def _first_shares(program: Program) -> Array:
    """Positions that give each client its least share, and an equal part of the rest."""
    half_least = program.low[SHARE]
    rest = (1 - 2 * sum_clients(half_least)) / sum_clients(program.uploading)
    return stored_on_cpu(jnp.where(program.uploading > 0, (half_least + rest[None]) / 2, 0.5))


def first_iterate(program: Program, radio: Any, common: bool) -> Iterate:
    low, width = stored_on_cpu((program.low, program.width))
    program, ending = program._replace(low=low, width=width), program.ending
    last_s = program.deadline_s if ending is None else ending.guess_s
    end_s, spare = last_s[None], program.spare_by(last_s)
    half = jnp.full_like(width[POWER], 0.5)
    power, shares = jnp.full_like(half, 0.8), [_first_shares(program) for _ in width[SHARE:]]
    uplink = uplink_of(program, radio, (power, half, half, *shares))
    uplink = stored_on_cpu(uplink)
    moved = jnp.clip(0.9 * spare / jnp.maximum(sum_clients(width[CYCLES]), 1e-9), 0.01, 0.5)
    cycles = program.low[CYCLES] + width[CYCLES] * (1 - moved[None])
    busy_s = jnp.minimum(max_clients(uplink.busy_s)[None] if common else uplink.busy_s, 0.8 * end_s)
    wanted = 0.9 * (end_s - busy_s) / jnp.maximum(cycles, 1e-9)
    pace = jnp.clip((wanted - program.low[PACE]) / jnp.maximum(width[PACE], 1e-12), 0.02, 0.9)
    lower = (power, pace, 1 - moved[None] + 0 * half, *shares)
    pace = program.low[PACE] + width[PACE] * pace
    cycle_j = program.energy_coefficient[None] / pace**2

    start_s = 0.95 * (end_s - busy_s)[0]
    ends_s = start_s[None] if common else cycles * pace
    slack = Constraints(
        lower,
        tuple(1 - position for position in lower),
        deadline=jnp.maximum(end_s - uplink.busy_s - ends_s, 0.05 * end_s),
        ready=jnp.maximum(ends_s - cycles * pace, 0.05 * end_s) if common else None,
        budget=jnp.maximum(
            spare - moved * sum_clients(width[CYCLES]), 0.1 * program.spare_gigacycles
        ),
        end=() if ending is None else (last_s, program.deadline_s - last_s),
    )
    objective = sum_clients(
        program.weighed(uplink.power_w) * jnp.minimum(uplink.upload_s, end_s) + cycle_j * cycles
    )
    objective += 0 if ending is None else ending.latency_weight * last_s
    target = stored_on_cpu(0.1 * objective / len(half))
    return Iterate(slack, jax.tree.map(lambda s: per_cell(target, s) / s, slack), start_s)
