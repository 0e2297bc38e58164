"""The inner problem of Algorithm 1, (37), by its KKT conditions and subgradient steps.

Everything is dimensionless. With sinr = p·F, the rate is log(1 + sinr) in units of B / ln 2,
and `price` is the paper's q in units of B·F / (d·ln 2). The Lagrangian is

    L = rate − price·sinr + λ1·(rate − rate_needed) + λ2·(sinr − least) + λ3·(most − sinr).

The paper prints the multipliers of (40) to (45) with the opposite signs, which diverges.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Scalar

from jdtfl.numerics.elementary import log1p


class Multipliers(NamedTuple):
    deadline: Scalar  # λ1
    power_min: Scalar  # λ2
    power_max: Scalar  # λ3


class SinrBounds(NamedTuple):
    deadline: Scalar  # (2^(d/(B·G)) − 1), which the deadline needs
    power_min: Scalar  # p_min·F
    power_max: Scalar  # p_max·F


def _kkt_fraction(price: Scalar, multipliers: Multipliers) -> tuple[Scalar, Scalar]:
    """One fraction, because subtracting 1 afterwards would cancel at low SINR."""
    net = multipliers.power_min - multipliers.power_max
    return (1 - price) + multipliers.deadline + net, price - net


def kkt_sinr(price: Scalar, multipliers: Multipliers) -> Scalar:
    """The power formula (43), times F: (1 + λ1) / (price − λ2 + λ3) − 1.

    >>> float(kkt_sinr(0.25, Multipliers(0.0, 0.0, 0.0)))
    3.0
    """
    over, under = _kkt_fraction(price, multipliers)
    return over / under


def subgradient_step(price: Scalar, multipliers: Multipliers, bounds: SinrBounds) -> Multipliers:
    """One round of (45): λ ← max(0, λ + step·violation), for each multiplier in turn.

    The paper gives no step sizes. Each is the inverse of the dual's curvature in that
    multiplier, as the geometric mean of its values here and on the constraint's boundary. That
    does not overshoot at any SINR. Of the two lower bounds, only the tighter one's multiplier
    moves: the other's is zero at the optimum.
    """
    # The SINR stays a fraction, whose terms add up to `lift`. That cancels most divisions.
    lift = 1 + multipliers.deadline
    over, under = _kkt_fraction(price, multipliers)
    step = (over - bounds.power_max * under) / (1 + bounds.power_max)
    power_max = jnp.maximum(multipliers.power_max + step, 0)

    over, under = _kkt_fraction(price, multipliers._replace(power_max=power_max))
    step = (bounds.power_min * under - over) / (1 + bounds.power_min)
    power_min = jnp.maximum(multipliers.power_min + step, 0)

    missing_rate = log1p((bounds.deadline * under - over) / lift)
    step = jnp.sqrt((1 + bounds.deadline) * under * lift) * missing_rate
    deadline = jnp.maximum(multipliers.deadline + step, 0)

    deadline_is_tighter = bounds.deadline > bounds.power_min
    return Multipliers(
        jnp.where(deadline_is_tighter, deadline, 0),
        jnp.where(deadline_is_tighter, 0, power_min),
        power_max,
    )
