"""How the optimum moves with the problem, by the implicit function theorem.

The conditions of optimality F(z, θ) = 0 give dz = −(∂F/∂z)⁻¹ ∂F/∂θ dθ, which is a Newton step for
the residual that dθ causes. So nothing is differentiated through the iteration. The step keeps each
product of a slack and its multiplier, and so a variable that a bound holds moves with that bound.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jdtfl.game.optimal.interior import sharpened
from jdtfl.game.optimal.iterate import Constraints, Iterate, end_of, offloaded, uplink_of, value_of
from jdtfl.game.optimal.newton import linearise
from jdtfl.game.optimal.program import CYCLES, PACE, Program
from jdtfl.numerics.batching import batch_last

# Each solves for what the earlier ones have left, by rounding and by their yielding deadlines.
_REFINEMENTS = 6


def _lagrangian(radio: Any, program: Program, iterate: Iterate) -> Scalar:
    """Without the boxes, which are the same for any problem in terms of the positions."""
    slack, price, start_s = iterate
    uplink, end_s = uplink_of(program, radio, slack.lower), end_of(program, slack)
    pace, cycles = (value_of(program, slack.lower, variable) for variable in (PACE, CYCLES))
    per_client = program.weighed(uplink.power_w) * uplink.upload_s
    per_client += program.energy_coefficient * cycles / pace**2
    if price.ready is None:
        per_client += price.deadline * (cycles * pace + uplink.busy_s - end_s)
    else:
        per_client += price.deadline * (start_s + uplink.busy_s - end_s)
        per_client += price.ready * (cycles * pace - start_s)
    waiting = 0 if program.ending is None else program.ending.latency_weight * end_s
    budget = price.budget * (offloaded(program, slack) - program.spare_by(end_s))
    return per_client.sum() + waiting + budget


def _as_targets(program: Program, iterate: Iterate, slopes: Iterate, step: Iterate) -> Constraints:
    """What `step` leaves of the linearised F, as the products that `linearise` would aim for.

    `slopes` is the change in the Lagrangian's gradient, from the problem's change and that step.
    """
    slack, price, _ = iterate
    lower = list(slopes.slack.lower)
    # The Newton step has the pace's equation for each cycle, as if the client kept all of them.
    kept = value_of(program, slack.lower, CYCLES) / program.gigacycles
    lower[PACE] /= jnp.maximum(kept, 1e-9)
    by_slack = slopes.slack._replace(lower=tuple(lower))
    boxes = jax.tree.map(
        lambda s, p, slope, ds: -s * slope - p * ds, slack, price, by_slack, step.slack
    )
    others = jax.tree.map(
        lambda s, p, slope, dp: p * slope - s * dp, slack, price, slopes.price, step.price
    )
    return others._replace(lower=boxes.lower, upper=boxes.upper, end=boxes.end)


def _newton_step(
    radio: Any, program: Program, iterate: Iterate
) -> Callable[[Constraints], Iterate]:
    """The linear map from targets to a step, for deadlines that yield a little.

    The step in the multiplier of a rigid deadline would be rounding error alone.
    """
    slack = iterate.slack
    least_s = end_of(program, slack) * jnp.finfo(iterate.start_s.dtype).eps ** 0.5
    deadline, ready = jax.tree.map(
        lambda own: jnp.maximum(own, least_s), (slack.deadline, slack.ready)
    )
    iterate = iterate._replace(slack=slack._replace(deadline=deadline, ready=ready))
    _, direction = linearise(program, radio, iterate, uplink_of(program, radio, slack.lower))
    products = jax.tree.map(jnp.multiply, iterate.slack, iterate.price)
    return jax.linearize(direction, products)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def slack_at_optimum(radio: Any, program: Program, iterate: Iterate) -> Constraints:
    """Return the slacks of the solution `iterate`, with their derivatives in the `program`."""
    # Under vmap, JAX needs the value to be batched wherever its tangent is.
    return jax.tree.map(lambda slack: slack + 0 * program.deadline_s, iterate.slack)


@slack_at_optimum.defjvp
def _slack_at_optimum_jvp(radio: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    program, solution = primals
    iterate = batch_last(functools.partial(sharpened, radio))(program, solution)
    _, gradient = jax.linearize(
        jax.grad(functools.partial(_lagrangian, radio), 1), program, iterate
    )
    newton_step = _newton_step(radio, program, iterate)

    def refined(_: Array, step: Iterate) -> Iterate:
        targets = _as_targets(program, iterate, gradient(tangents[0], step), step)
        return jax.tree.map(jnp.add, step, newton_step(targets))

    step = jax.tree.map(jnp.zeros_like, iterate)
    if step.slack.end:  # the slack of a variable end is in seconds, and grows with the deadline
        step = step._replace(
            slack=step.slack._replace(end=(step.slack.end[0], tangents[0].deadline_s))
        )
    step = jax.lax.fori_loop(0, _REFINEMENTS, refined, step)
    return slack_at_optimum(radio, program, solution), step.slack
