"""Rician fading as a function of one random number, for Sobol and importance sampling.

A table of cubic pieces maps a Rayleigh power to the Rician gain of the same quantile. The
probabilities are accurate to 2e-6.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdtfl.numerics.elementary import exp, log

# One Rayleigh power in 10¹⁰ falls below this range, and one lies above it.
_MIN_LOG_POWER, _MAX_LOG_POWER = -23.2, 3.2
_PIECES = 128


@functools.lru_cache(maxsize=1024)
def quantile_table(rician_k: float) -> np.ndarray:
    """Return the table of the log of a Rician gain, against the log of a Rayleigh power.

    Each piece has the four coefficients of a cubic.
    """
    from scipy import stats  # This import takes most of a second.

    within = np.linspace(0, 1, 4)
    power = np.exp(
        _MIN_LOG_POWER
        + (_MAX_LOG_POWER - _MIN_LOG_POWER) / _PIECES * np.add.outer(within, np.arange(_PIECES))
    )
    distribution = stats.ncx2(2, 2 * rician_k, scale=0.5)
    quantiles = np.where(
        power < 1, distribution.ppf(-np.expm1(-power)), distribution.isf(np.exp(-power))
    )
    return np.polyfit(within, np.log(quantiles / (rician_k + 1)), 3).ravel()


def rician_scatter(rayleigh_power: Array, table: Array, rician_k: ArrayLike) -> tuple[Array, Array]:
    """Return the power and phase of a z that gives the Rician gain of the same quantile.

    That z is in line with the direct path, so it suits no other fading model.

    Args:
        rayleigh_power: Exponential draws of mean 1.
        table: The `quantile_table` of this K-factor.
        rician_k: The K-factor, linear.
    """
    position = jnp.clip(
        (log(rayleigh_power) - _MIN_LOG_POWER) * (_PIECES / (_MAX_LOG_POWER - _MIN_LOG_POWER)),
        0,
        _PIECES,
    )
    piece = jnp.minimum(position.astype(jnp.int32), _PIECES - 1)
    within = position - piece.astype(position.dtype)
    coefficients = (row[piece] for row in table.reshape(4, _PIECES))
    log_gain = functools.reduce(
        lambda value, coefficient: value * within + coefficient, coefficients
    )
    scatter = exp(log_gain / 2) * jnp.sqrt(rician_k + 1) - jnp.sqrt(rician_k)
    return scatter**2, math.pi * (scatter < 0).astype(scatter.dtype)
