"""The derivatives of the optimum, by the implicit function theorem.

The optimality conditions F(z, θ) = 0 give dz = −(∂F/∂z)⁻¹ ∂F/∂θ dθ, which is a Newton step for the
residual that dθ causes. So nothing is differentiated through the iteration. The step keeps each
product of a slack and its multiplier, so a variable at a bound moves with that bound.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jdtfl.game.optimal.interior import polish
from jdtfl.game.optimal.iterate import (
    Constraints,
    Iterate,
    end_of,
    offloaded_gigacycles,
    uplink_state,
    value_of,
)
from jdtfl.game.optimal.newton import linearise, newton_direction
from jdtfl.game.optimal.program import CYCLES, PERIOD, Program
from jdtfl.game.optimal.uplink_block import UplinkBlock
from jdtfl.numerics.batching import batch_last

# Each step of iterative refinement solves for what rounding and regularisation have left.
_REFINEMENTS = 6


def _lagrangian(block: UplinkBlock, program: Program, iterate: Iterate) -> Scalar:
    """Return the Lagrangian without the boxes, which in terms of positions do not depend on θ."""
    slack, multiplier, start_s = iterate
    uplink = uplink_state(program, block, slack.lower)
    end_s = end_of(program, slack)
    period = value_of(program, slack.lower, PERIOD)
    cycles = value_of(program, slack.lower, CYCLES)
    per_client = program.weighted(uplink.power_w) * uplink.upload_s
    per_client += program.gigacycle_j * cycles / period**2
    if multiplier.ready is None:
        per_client += multiplier.deadline * (cycles * period + uplink.airtime_s - end_s)
    else:
        per_client += multiplier.deadline * (start_s + uplink.airtime_s - end_s)
        per_client += multiplier.ready * (cycles * period - start_s)
    latency_term = (
        0 if program.variable_end is None else program.variable_end.latency_weight * end_s
    )
    budget_term = multiplier.budget * (
        offloaded_gigacycles(program, slack) - program.spare_by(end_s)
    )
    return per_client.sum() + latency_term + budget_term


def _residual_as_targets(
    program: Program, iterate: Iterate, change: Iterate, step: Iterate
) -> Constraints:
    """Return what `step` leaves of the linearised F, as targets for `newton_direction`.

    `change` is the change of the Lagrangian's gradient, from dθ and from that step.
    """
    slack, multiplier, _ = iterate
    lower = list(change.slack.lower)
    # The Newton system has the period's equation for each cycle, as if the client kept them all.
    local_share = value_of(program, slack.lower, CYCLES) / program.gigacycles
    lower[PERIOD] /= jnp.maximum(local_share, 1e-9)

    def of_box(slack: Array, multiplier: Array, change: Array, slack_step: Array) -> Array:
        return -slack * change - multiplier * slack_step

    def of_other(slack: Array, multiplier: Array, change: Array, multiplier_step: Array) -> Array:
        return multiplier * change - slack * multiplier_step

    by_slack = change.slack._replace(lower=tuple(lower))
    boxes = jax.tree.map(of_box, slack, multiplier, by_slack, step.slack)
    others = jax.tree.map(of_other, slack, multiplier, change.multiplier, step.multiplier)
    return others._replace(lower=boxes.lower, upper=boxes.upper, end=boxes.end)


def _regularised_newton_step(
    block: UplinkBlock, program: Program, iterate: Iterate
) -> Callable[[Constraints], Iterate]:
    """Return the linear map from targets to a step, with a small slack in every timing constraint.

    Without that slack, the step in an active constraint's multiplier would be all rounding error.
    """
    slack = iterate.slack
    minimum_s = end_of(program, slack) * jnp.finfo(iterate.start_s.dtype).eps ** 0.5
    deadline, ready = jax.tree.map(
        lambda slack_s: jnp.maximum(slack_s, minimum_s), (slack.deadline, slack.ready)
    )
    iterate = iterate._replace(slack=slack._replace(deadline=deadline, ready=ready))
    system = linearise(program, block, iterate, uplink_state(program, block, slack.lower))
    products = jax.tree.map(jnp.multiply, iterate.slack, iterate.multiplier)
    return jax.linearize(functools.partial(newton_direction, system), products)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def slack_at_optimum(block: UplinkBlock, program: Program, iterate: Iterate) -> Constraints:
    """Return the slacks of the solution `iterate`, with their derivatives in the `program`."""
    # Under vmap, JAX needs the value to be batched wherever its tangent is.
    return jax.tree.map(lambda slack: slack + 0 * program.deadline_s, iterate.slack)


@slack_at_optimum.defjvp
def _slack_at_optimum_jvp(block: UplinkBlock, primals: Any, tangents: Any) -> tuple[Any, Any]:
    program, solution = primals
    program_tangent, _ = tangents
    iterate = batch_last(functools.partial(polish, block))(program, solution)
    gradient = jax.grad(functools.partial(_lagrangian, block), 1)
    _, gradient_change = jax.linearize(gradient, program, iterate)
    newton_step = _regularised_newton_step(block, program, iterate)

    def refine(_: Array, step: Iterate) -> Iterate:
        targets = _residual_as_targets(
            program, iterate, gradient_change(program_tangent, step), step
        )
        return jax.tree.map(jnp.add, step, newton_step(targets))

    step = jax.tree.map(jnp.zeros_like, iterate)
    if step.slack.end:  # The slack of a variable end is in seconds, and grows with the deadline.
        end = step.slack.end[0], program_tangent.deadline_s
        step = step._replace(slack=step.slack._replace(end=end))
    step = jax.lax.fori_loop(0, _REFINEMENTS, refine, step)
    return slack_at_optimum(block, program, solution), step.slack
