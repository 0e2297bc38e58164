"""Rician fading from one number, by a table of its quantiles. Their chances are good to 2e-6."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdtfl.numerics.elementary import exp, log

# The logs of a Rayleigh power that one draw in 10¹⁰ falls below, and one lies above.
_LEAST, _MOST, _PIECES = -23.2, 3.2, 128


@functools.lru_cache(maxsize=1024)
def quantile_table(rician_k: float) -> np.ndarray:
    """The log of a Rician gain, against the log of a Rayleigh power.

    Both have the same chance below them. Each piece has the four coefficients of a cubic.
    """
    from scipy import stats  # takes most of a second

    within = np.linspace(0, 1, 4)
    power = np.exp(_LEAST + (_MOST - _LEAST) / _PIECES * np.add.outer(within, np.arange(_PIECES)))
    law = stats.ncx2(2, 2 * rician_k, scale=0.5)
    quantiles = np.where(power < 1, law.ppf(-np.expm1(-power)), law.isf(np.exp(-power)))
    return np.polyfit(within, np.log(quantiles / (rician_k + 1)), 3).ravel()


def rician_scatter(rayleigh_power: Array, table: Array, rician_k: ArrayLike) -> tuple[Array, Array]:
    """The power and phase of a scatter that gives the Rician gain of the same quantile.

    It is in line with the direct path, so no other fading model may be given it.
    """
    at = jnp.clip((log(rayleigh_power) - _LEAST) * (_PIECES / (_MOST - _LEAST)), 0, _PIECES)
    piece = jnp.minimum(at.astype(jnp.int32), _PIECES - 1)
    within = at - piece.astype(at.dtype)
    coefficients = (row[piece] for row in table.reshape(4, _PIECES))
    log_gain = functools.reduce(lambda sum_, next_: sum_ * within + next_, coefficients)
    scatter = exp(log_gain / 2) * jnp.sqrt(rician_k + 1) - jnp.sqrt(rician_k)
    return scatter**2, math.pi * (scatter < 0).astype(scatter.dtype)
