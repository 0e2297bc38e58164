"""The derivative of the least objective, by the envelope theorem.

At the optimum it equals the derivative of the Lagrangian with the variables and multipliers held
still, so nothing is differentiated through the iteration. A variable that a bound holds moves
with that bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.problem import Problem


class Optimum(NamedTuple):
    """Values at the optimum, and each variable's slope of the Lagrangian."""

    power_w: Float[Array, "N"]
    freq_ghz: Float[Array, "N"]
    twin_ratio: Float[Array, "N"]
    band_share: Float[Array, "N"] | None
    end_s: Scalar | None
    power_slope: Float[Array, "N"]
    deadline_price: Float[Array, "N"]
    time_price: Float[Array, "N"]
    budget_price: Scalar


def _following(value: Array, bound: Array) -> Array:
    return value + (bound - jax.lax.stop_gradient(bound))


def _lagrangian(problem: Problem, at: Optimum) -> Scalar:
    clients, end_s, shared = problem.clients, problem.deadline_s, 0 * at.budget_price
    weight = jax.lax.stop_gradient(problem.energy_weight) if problem.timed else 1
    coefficient = weight * problem.energy_coefficient

    def held(value: Array, slope: Array, least: Array, most: Array) -> Array:
        # Only a variable that stands on a bound follows it: a small slope may be rounding.
        bound = jnp.where(slope > 0, least, most)
        near = jnp.abs(value - bound) <= 0.05 * jnp.maximum(jnp.abs(bound), 1e-30)
        return _following(value, jnp.where(near, bound, 0))

    power_w = held(at.power_w, at.power_slope, clients.power_min_w, clients.power_max_w)
    freq_slope = 2 * coefficient * at.freq_ghz**3 - at.time_price
    freq_ghz = held(at.freq_ghz, freq_slope, clients.freq_min_ghz, clients.freq_max_ghz)
    cycle_j = coefficient * freq_ghz**2 + at.time_price / freq_ghz
    ratio = _following(at.twin_ratio, jnp.where(cycle_j > at.budget_price, clients.ratio_max, 0))

    if at.end_s is not None:
        latency_weight = jax.lax.stop_gradient(problem.latency_weight)
        slope = latency_weight - at.deadline_price.sum() - at.budget_price * problem.server_ghz
        end_s = held(at.end_s, slope, 0 * end_s, end_s)
        shared = latency_weight * end_s
    shared += at.budget_price * (clients.fixed_twin_gigacycles.sum() - problem.server_ghz * end_s)
    upload_s = problem.upload_s(power_w, at.band_share)
    per_client = weight * power_w * upload_s
    per_client += at.deadline_price * (problem.busy_s(upload_s) - end_s)
    per_client += clients.gigacycles * ((1 - ratio) * cycle_j + ratio * at.budget_price)
    return per_client.sum() + shared


@jax.custom_jvp
def objective_tangent(problem: Problem, at: Optimum) -> Scalar:
    """Zero, with the derivative of the least objective."""
    # Not a constant: under vmap, JAX needs the value to be batched wherever its tangent is.
    return 0 * at.budget_price


@objective_tangent.defjvp
def _objective_tangent_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, at = primals
    _, tangent = jax.jvp(lambda problem: _lagrangian(problem, at), (problem,), (tangents[0],))
    return objective_tangent(problem, at), tangent
