"""The inner problem (37) of Algorithm 1, solved by its KKT conditions and subgradient steps.

Everything here is dimensionless. The power p appears as the SINR s = p·F, the rate is ln(1 + s) in
units of B / ln 2, and Dinkelbach's parameter q is in units of B·F / (d·ln 2). The Lagrangian (40)
is then

    L = rate − q·s + λ1·(rate − required rate) + λ2·(s − s_min) + λ3·(s_max − s).

The paper prints the multipliers of (40) to (45) with the opposite signs, with which they diverge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Scalar

from jdtfl.numerics.elementary import log1p


class Multipliers(NamedTuple):
    """The Lagrange multipliers of one client's power problem, as dimensionless scalars.

    Attributes:
        deadline: λ1, for the rate that the deadline requires.
        power_min: λ2, for the minimum transmit power.
        power_max: λ3, for the maximum transmit power.

    Example:
        >>> Multipliers(deadline=0.0, power_min=0.0, power_max=0.5).power_max
        0.5
    """

    deadline: Scalar
    power_min: Scalar
    power_max: Scalar


class SinrBounds(NamedTuple):
    """The constraints of one client's power problem, as scalar bounds on its linear SINR.

    Attributes:
        deadline: The SINR 2^(d/(B·G)) − 1 that uploads d bits within the time G.
        power_min: The SINR p_min·F at the minimum transmit power.
        power_max: The SINR p_max·F at the maximum transmit power.

    Example:
        >>> SinrBounds(deadline=2 ** (1e6 / (1e6 * 1.0)) - 1, power_min=0.2, power_max=2.0).deadline
        1.0
    """

    deadline: Scalar
    power_min: Scalar
    power_max: Scalar


def _kkt_fraction(q: Scalar, multipliers: Multipliers) -> tuple[Scalar, Scalar]:
    """Return the SINR as one fraction, since subtracting 1 would cancel at low SINR."""
    net = multipliers.power_min - multipliers.power_max
    return (1 - q) + multipliers.deadline + net, q - net


def kkt_sinr(q: Scalar, multipliers: Multipliers) -> Scalar:
    """Return the SINR that maximises the Lagrangian, which is the power (43) times F.

        SINR = (1 + λ1) / (q − λ2 + λ3) − 1

    Args:
        q: Dinkelbach's parameter, as a scalar in units of B·F / (d·ln 2).
        multipliers: The Lagrange multipliers λ1, λ2 and λ3.

    Returns:
        The linear SINR, which is not projected onto the feasible interval.

    Example:
        >>> float(kkt_sinr(0.25, Multipliers(0.0, 0.0, 0.0)))
        3.0
    """
    numerator, denominator = _kkt_fraction(q, multipliers)
    return numerator / denominator


def subgradient_step(q: Scalar, multipliers: Multipliers, bounds: SinrBounds) -> Multipliers:
    """Update each Lagrange multiplier once, by equation (45).

        λ ← max(0, λ + step size · violation of its constraint)

    The paper gives no step sizes. Here each is the inverse of the dual function's curvature in that
    multiplier, as the geometric mean of its values at the current SINR and on the constraint's
    boundary. That does not overshoot at any SINR. Of the two lower bounds, only the tighter one's
    multiplier moves, since the other's is zero at the optimum.

    Args:
        q: Dinkelbach's parameter, as a scalar in units of B·F / (d·ln 2).
        multipliers: The current multipliers.
        bounds: The constraints, as bounds on the SINR.

    Returns:
        The next `Multipliers`.

    Example:
        >>> bounds = SinrBounds(deadline=0.5, power_min=0.2, power_max=2.0)
        >>> multipliers = subgradient_step(0.25, Multipliers(0.0, 0.0, 0.0), bounds)
        >>> round(float(kkt_sinr(0.25, multipliers)), 4)  # It was 3, which is above p_max.
        2.0
    """
    # The SINR stays a fraction, whose two terms add up to 1 + λ1. That saves most divisions.
    rate_weight = 1 + multipliers.deadline
    numerator, denominator = _kkt_fraction(q, multipliers)
    step = (numerator - bounds.power_max * denominator) / (1 + bounds.power_max)
    power_max = jnp.maximum(multipliers.power_max + step, 0)

    numerator, denominator = _kkt_fraction(q, multipliers._replace(power_max=power_max))
    step = (bounds.power_min * denominator - numerator) / (1 + bounds.power_min)
    power_min = jnp.maximum(multipliers.power_min + step, 0)

    missing_rate = log1p((bounds.deadline * denominator - numerator) / rate_weight)
    step = jnp.sqrt((1 + bounds.deadline) * denominator * rate_weight) * missing_rate
    deadline = jnp.maximum(multipliers.deadline + step, 0)

    deadline_is_tighter = bounds.deadline > bounds.power_min
    return Multipliers(
        jnp.where(deadline_is_tighter, deadline, 0),
        jnp.where(deadline_is_tighter, 0, power_min),
        power_max,
    )
