"""The starting point, which lies inside the boxes but may break the other constraints."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jdtfl.game.clients import GIGA
from jdtfl.game.costs import evaluate_costs
from jdtfl.game.optimal.iterate import Constraints, Iterate, broadcast_like, uplink_state
from jdtfl.game.optimal.program import BAND_SHARE, CYCLES, LOG_POWER, PERIOD, Program
from jdtfl.game.optimal.uplink_block import UplinkBlock
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision
from jdtfl.numerics.batching import max_clients, sum_clients
from jdtfl.numerics.fusion import materialise_on_cpu


def tight_deadline_s(problem: Problem) -> tuple[Scalar, Scalar]:
    """Return a deadline near the optimum's end that leaves it as it is, and a guess at that end.

    No optimum ends later than the objective of any allocation, divided by the latency's weight.
    That holds for a late allocation too, whose quotient is beyond the deadline anyway. So a distant
    deadline costs no accuracy.
    """
    given, problem = problem, jax.lax.stop_gradient(problem)
    clients, latency_weight = problem.clients, problem.latency_weight

    # A simple allocation sends at full power, and balances computing energy against time.
    weight_per_client = latency_weight / jnp.maximum(
        clients.uploading.sum(dtype=latency_weight.dtype), 1
    )
    freq_cubed = weight_per_client / jnp.maximum(
        2 * problem.energy_weight * problem.gigacycle_j, 1e-30
    )
    freq_ghz = jnp.clip(jnp.cbrt(freq_cubed), clients.freq_min_ghz, clients.freq_max_ghz)
    twin_scale = jnp.minimum(problem.server_ghz / freq_ghz.sum(), 1)
    decision = Decision(clients.power_max_w, freq_ghz * GIGA, twin_scale * clients.twin_max_ratio)
    simple = evaluate_costs(problem, decision)

    deadline_s = jnp.fmin(problem.deadline_s, 2 * simple.objective / latency_weight)
    guess_s = jnp.fmin(1.2 * simple.latency_s, 0.95 * deadline_s)
    return jnp.where(deadline_s < problem.deadline_s, deadline_s, given.deadline_s), guess_s


def _starting_shares(program: Program) -> Array:
    """Return the positions that give each client its minimum share, and equal extra parts."""
    half_minimum = program.low[BAND_SHARE]
    rest = (1 - 2 * sum_clients(half_minimum)) / sum_clients(program.uploading)
    return materialise_on_cpu(
        jnp.where(program.uploading > 0, (half_minimum + rest[None]) / 2, 0.5)
    )


def starting_iterate(program: Program, block: UplinkBlock, common_start: bool) -> Iterate:
    """Return an iterate on which all products of a slack and its multiplier are equal."""
    low, width = materialise_on_cpu((program.low, program.width))
    program = program._replace(low=low, width=width)
    variable_end = program.variable_end
    round_s = program.deadline_s if variable_end is None else variable_end.guess_s
    end_s, spare = round_s[None], program.spare_by(round_s)

    # The powers start high, and the twins use most of the server's budget.
    middle = jnp.full_like(width[LOG_POWER], 0.5)
    power_position = jnp.full_like(middle, 0.8)
    share_positions = [_starting_shares(program) for _ in width[BAND_SHARE:]]
    uplink = uplink_state(program, block, (power_position, middle, middle, *share_positions))
    uplink = materialise_on_cpu(uplink)
    offloaded = jnp.clip(0.9 * spare / jnp.maximum(sum_clients(width[CYCLES]), 1e-9), 0.01, 0.5)
    cycles = low[CYCLES] + width[CYCLES] * (1 - offloaded[None])

    # Computing fills most of the time that the uploads leave.
    airtime_s = max_clients(uplink.airtime_s)[None] if common_start else uplink.airtime_s
    airtime_s = jnp.minimum(airtime_s, 0.8 * end_s)
    wanted_period = 0.9 * (end_s - airtime_s) / jnp.maximum(cycles, 1e-9)
    period_position = jnp.clip(
        (wanted_period - low[PERIOD]) / jnp.maximum(width[PERIOD], 1e-12), 0.02, 0.9
    )
    positions = (
        power_position,
        period_position,
        1 - offloaded[None] + 0 * middle,
        *share_positions,
    )
    period = low[PERIOD] + width[PERIOD] * period_position
    gigacycle_j = program.gigacycle_j[None] / period**2

    # A constraint that is broken gets a positive slack all the same, and so has a residual.
    start_s = 0.95 * (end_s - airtime_s)[0]
    sends_at_s = start_s[None] if common_start else cycles * period
    slack = Constraints(
        lower=positions,
        upper=tuple(1 - position for position in positions),
        deadline=jnp.maximum(end_s - uplink.airtime_s - sends_at_s, 0.05 * end_s),
        ready=jnp.maximum(sends_at_s - cycles * period, 0.05 * end_s) if common_start else None,
        budget=jnp.maximum(
            spare - offloaded * sum_clients(width[CYCLES]), 0.1 * program.spare_gigacycles
        ),
        end=() if variable_end is None else (round_s, program.deadline_s - round_s),
    )
    upload_j = program.weighted(uplink.power_w) * jnp.minimum(uplink.upload_s, end_s)
    objective = sum_clients(upload_j + gigacycle_j * cycles)
    objective += 0 if variable_end is None else variable_end.latency_weight * round_s
    product = materialise_on_cpu(0.1 * objective / len(middle))
    multiplier = jax.tree.map(lambda own: broadcast_like(product, own) / own, slack)
    return Iterate(slack, multiplier, start_s)
