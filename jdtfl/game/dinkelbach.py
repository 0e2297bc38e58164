"""Algorithm 1: one client's transmit power, by Dinkelbach's method for fractional programs.

Problem (36) maximises the ratio R(p) / U(p) of the rate to U = p·d. The method alternates between
maximising R − q·U, which is problem (37), and setting q = R / U.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jdtfl.game.dual import Multipliers, SinrBounds, kkt_sinr, subgradient_step
from jdtfl.numerics.derivatives import with_derivatives_of
from jdtfl.numerics.elementary import log1p
from jdtfl.numerics.fingerprints import fingerprinted_by_name
from jdtfl.numerics.loops import iterate_until
from jdtfl.radio.rates import required_sinr

# At low SINR a step halves the power, so this reaches down to 2^−60 of p_max.
MAX_STEPS = 64
# After the first step, this many suffice at any SINR while p_max is at most ten times p_min.
USUAL_STEPS = 5
# The subgradient steps (45) within each Dinkelbach step.
DUAL_STEPS = 2


class DinkelbachState(NamedTuple):
    """An iterate of Algorithm 1, in the dimensionless terms of `dual.py`.

    Attributes:
        q: Dinkelbach's parameter, the ratio R / U at the last feasible power.
        multipliers: The Lagrange multipliers.
        sinr: The SINR of the KKT conditions, which is not projected onto the feasible interval.
        steps: The number of steps so far.
        converged: Whether the SINR has stopped changing.
    """

    q: Scalar
    multipliers: Multipliers
    sinr: Scalar
    steps: Scalar
    converged: Scalar


def first_iterate(bounds: SinrBounds, sinr: Scalar, steps_taken: ScalarLike = 0) -> DinkelbachState:
    """Return the iterate after the step from q = 0, which gives the maximum power.

    Args:
        bounds: The client's constraints.
        sinr: The SINR at p_max. A lower one resumes an unfinished iteration.
        steps_taken: The steps of that unfinished iteration.
    """
    # At q = 0 the formula needs λ3 > 0, and the rate's slope at p_max is its exact value there.
    zero = jnp.zeros_like(sinr)
    multipliers = Multipliers(zero, zero, jnp.where(sinr < bounds.power_max, 0, 1 / (1 + sinr)))
    steps = jnp.int32(1) + steps_taken
    return DinkelbachState(log1p(sinr) / sinr, multipliers, sinr, steps, jnp.array(False))


def next_iterate(state: DinkelbachState, bounds: SinrBounds) -> DinkelbachState:
    """Take one Dinkelbach step: solve (37) at the current q, and then update q."""
    multipliers = state.multipliers
    for _ in range(DUAL_STEPS):
        multipliers = subgradient_step(state.q, multipliers, bounds)
    sinr = jnp.where(state.converged, state.sinr, kkt_sinr(state.q, multipliers))
    steps = jnp.where(state.converged, state.steps, state.steps + 1)
    projected = project(sinr, bounds)
    tolerance = 1e-9 if sinr.dtype == jnp.float64 else 1e-4
    # The relative change of q is smaller than that of the SINR, so this tests both.
    is_moving = (jnp.abs(sinr - state.sinr) > tolerance * projected) & (steps < MAX_STEPS)
    return DinkelbachState(log1p(projected) / projected, multipliers, sinr, steps, ~is_moving)


def project(sinr: Scalar, bounds: SinrBounds) -> Scalar:
    """Return the SINR within the bounds that is nearest to `sinr`."""
    return jnp.clip(sinr, jnp.maximum(bounds.deadline, bounds.power_min), bounds.power_max)


def _last_iterate(bounds: SinrBounds) -> DinkelbachState:
    first = first_iterate(bounds, bounds.power_max)
    return iterate_until(
        lambda state: state.converged, lambda state: next_iterate(state, bounds), first
    )


def _exact_solution(bounds: SinrBounds) -> DinkelbachState:
    """Return what the iteration converges to: the minimum feasible SINR, and its multiplier."""
    sinr = project(0 * bounds.power_max, bounds)
    by_deadline = bounds.deadline > bounds.power_min
    q = log1p(sinr) / sinr
    surplus = q - 1 / (1 + sinr)
    multipliers = Multipliers(
        jnp.where(by_deadline, surplus * (1 + sinr), 0),
        jnp.where(by_deadline, 0, surplus),
        0 * surplus,
    )
    return DinkelbachState(q, multipliers, sinr, jnp.int32(0), jnp.array(True))


class PowerResult(NamedTuple):
    """The result of Algorithm 1 for one client.

    Attributes:
        power_w: The transmit power, projected onto the feasible interval. It is p_max where that
            interval is empty.
        unprojected_w: The power straight from the KKT formula (43).
        q: The optimal ratio R / (p·d), in 1/J.
        multipliers: The dimensionless Lagrange multipliers, as `kkt_sinr` takes them.
        iterations: The number of Dinkelbach steps.
        feasible: Whether p_max meets the deadline.
        q_trace: (trace + 1,) The values of q in 1/J, from its start at 0.
    """

    power_w: Scalar
    unprojected_w: Scalar
    q: Scalar
    multipliers: Multipliers
    iterations: Scalar
    feasible: Scalar
    q_trace: Float[Array, " steps"]


@fingerprinted_by_name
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
    """Find one client's most energy-efficient transmit power, by the paper's Algorithm 1.

    It solves problem (36) by Dinkelbach's method:

        maximise q = R(p) / (p·d), where R(p) = B·log₂(1 + p·F),
        subject to R(p) ≥ d / G and p_min ≤ p ≤ p_max.

    The paper's (35b) bounds the rate from above, but the deadline bounds it from below. All
    arguments are scalars, so use `jax.vmap` for several clients.

    Args:
        sinr_per_w: The client's linear SINR for each watt, F.
        window_s: The time G that computing leaves for the upload.
        bandwidth_hz: The bandwidth B.
        model_bits: The size d of the upload.
        power_min_w: The minimum transmit power.
        power_max_w: The maximum transmit power.
        trace: The number of steps of q to record, as the paper's Fig. 4 shows them.

    Returns:
        A named tuple with the `power_w`, the `unprojected_w` from the KKT formula (43), the optimal
        `q` in 1/J, the Lagrange `multipliers`, the number of `iterations`, whether the problem is
        `feasible`, and the `q_trace` of shape (trace + 1,). Where it is infeasible, the power is
        p_max.

    Example:
        >>> result = dinkelbach_power(
        ...     20.0, 1.0, bandwidth_hz=1e6, model_bits=1e6, power_min_w=0.01, power_max_w=0.1
        ... )
        >>> round(float(result.unprojected_w), 5)
        0.05
    """
    sinr_per_w = jnp.asarray(sinr_per_w) * 1.0
    unit_upload_s = jnp.asarray(model_bits * math.log(2) / bandwidth_hz, sinr_per_w.dtype)
    min_sinr = required_sinr(jnp.asarray(window_s, sinr_per_w.dtype), unit_upload_s)
    max_sinr = jnp.asarray(power_max_w * sinr_per_w)
    bounds = SinrBounds(
        jnp.minimum(min_sinr, max_sinr), jnp.asarray(power_min_w * sinr_per_w), max_sinr
    )
    first = first_iterate(bounds, max_sinr)
    last = with_derivatives_of(_exact_solution, _last_iterate, bounds)
    _, q_values = jax.lax.scan(
        lambda state, _: (next_iterate(state, bounds), state.q), first, length=trace
    )
    q_unit = sinr_per_w / unit_upload_s
    return PowerResult(
        power_w=project(last.sinr, bounds) / sinr_per_w,
        unprojected_w=last.sinr / sinr_per_w,
        q=last.q * q_unit,
        multipliers=last.multipliers,
        iterations=last.steps,
        feasible=min_sinr <= max_sinr,
        q_trace=jnp.pad(q_values, (1, 0)) * q_unit,
    )
