"""Algorithm 1: one client's power by Dinkelbach's method."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jdtfl.game.dual import Multipliers, SinrBounds, kkt_sinr, subgradient_step
from jdtfl.numerics.derivatives import with_slopes_of
from jdtfl.numerics.elementary import log1p
from jdtfl.numerics.fingerprints import known_by_name
from jdtfl.numerics.loops import until
from jdtfl.radio.rates import required_sinr

# At low SINR a step halves the power, so this reaches down to 2^−60 of p_max.
MAX_STEPS = 64
# After the first, these many suffice at any SINR while p_max is at most ten times p_min.
USUAL_STEPS = 5
DUAL_STEPS = 2


class Iterate(NamedTuple):
    price: Scalar  # q, dimensionless
    multipliers: Multipliers
    sinr: Scalar  # of the KKT formula, unprojected
    steps: Scalar
    settled: Scalar


def first_iterate(bounds: SinrBounds, sinr: Scalar, steps_taken: ScalarLike = 0) -> Iterate:
    """The first step gives p_max. A lower `sinr` takes an unfinished iteration up again."""
    # At q = 0 the formula needs λ3 > 0, and the rate's slope at p_max is its exact value there.
    zero = jnp.zeros_like(sinr)
    multipliers = Multipliers(zero, zero, jnp.where(sinr < bounds.power_max, 0, 1 / (1 + sinr)))
    steps = jnp.int32(1) + steps_taken
    return Iterate(log1p(sinr) / sinr, multipliers, sinr, steps, jnp.array(False))


def next_iterate(iterate: Iterate, bounds: SinrBounds) -> Iterate:
    multipliers = iterate.multipliers
    for _ in range(DUAL_STEPS):
        multipliers = subgradient_step(iterate.price, multipliers, bounds)
    sinr = jnp.where(iterate.settled, iterate.sinr, kkt_sinr(iterate.price, multipliers))
    steps = jnp.where(iterate.settled, iterate.steps, iterate.steps + 1)
    feasible = project(sinr, bounds)
    tolerance = 1e-9 if sinr.dtype == jnp.float64 else 1e-4
    # q is a function of p whose relative change is the smaller, so this tests both.
    moving = (jnp.abs(sinr - iterate.sinr) > tolerance * feasible) & (steps < MAX_STEPS)
    return Iterate(log1p(feasible) / feasible, multipliers, sinr, steps, ~moving)


def project(sinr: Scalar, bounds: SinrBounds) -> Scalar:
    return jnp.clip(sinr, jnp.maximum(bounds.deadline, bounds.power_min), bounds.power_max)


def _last_iterate(bounds: SinrBounds) -> Iterate:
    first = first_iterate(bounds, bounds.power_max)
    return until(lambda it: it.settled, lambda it: next_iterate(it, bounds), first)


def _limit(bounds: SinrBounds) -> Iterate:
    """What the iteration converges to: the least feasible SINR, and its multiplier."""
    sinr, by_deadline = project(0 * bounds.power_max, bounds), bounds.deadline > bounds.power_min
    price = log1p(sinr) / sinr
    push = price - 1 / (1 + sinr)
    multipliers = Multipliers(
        jnp.where(by_deadline, push * (1 + sinr), 0), jnp.where(by_deadline, 0, push), 0 * push
    )
    return Iterate(price, multipliers, sinr, jnp.int32(0), jnp.array(True))


class PowerResult(NamedTuple):
    power_w: Scalar  # projected onto the feasible interval; p_max where that is empty
    unprojected_w: Scalar  # straight from the KKT formula
    q: Scalar  # R / (p·d), in 1/J
    multipliers: Multipliers  # dimensionless, as `kkt_sinr` takes them
    iterations: Scalar
    feasible: Scalar
    q_trace: Float[Array, " steps"]  # q from its start at 0, and then `trace` steps


@known_by_name
def dinkelbach_power(
    sinr_per_w: ScalarLike,
    window_s: ScalarLike,
    *,
    bandwidth_hz: ScalarLike,
    model_bits: ScalarLike,
    power_min_w: ScalarLike,
    power_max_w: ScalarLike,
    trace: int = 0,
) -> PowerResult:
    """Maximise q = R(p) / (p·d) over p_min ≤ p ≤ p_max with R(p) ≥ d/G, for one client.

    `sinr_per_w` is the paper's F and `window_s` its G, both scalars. The paper's (35b) bounds
    the rate from above; the deadline bounds it from below. `trace` asks for that many steps of
    q, as in Fig. 4.

    >>> result = dinkelbach_power(
    ...     20.0, 1.0, bandwidth_hz=1e6, model_bits=1e6, power_min_w=0.01, power_max_w=0.1
    ... )
    >>> round(float(result.unprojected_w), 5)
    0.05
    """
    sinr_per_w = jnp.asarray(sinr_per_w) * 1.0
    nat_s = jnp.asarray(model_bits * math.log(2) / bandwidth_hz, sinr_per_w.dtype)
    needed = required_sinr(jnp.asarray(window_s, sinr_per_w.dtype), nat_s)
    most = jnp.asarray(power_max_w * sinr_per_w)
    bounds = SinrBounds(jnp.minimum(needed, most), jnp.asarray(power_min_w * sinr_per_w), most)
    first = first_iterate(bounds, most)
    last = with_slopes_of(_limit, _last_iterate, bounds)
    _, prices = jax.lax.scan(
        lambda it, _: (next_iterate(it, bounds), it.price), first, length=trace
    )
    q_unit = sinr_per_w / nat_s
    return PowerResult(
        power_w=project(last.sinr, bounds) / sinr_per_w,
        unprojected_w=last.sinr / sinr_per_w,
        q=last.price * q_unit,
        multipliers=last.multipliers,
        iterations=last.steps,
        feasible=needed <= most,
        q_trace=jnp.pad(prices, (1, 0)) * q_unit,
    )
