"""The proposal distribution of `sampling = "rare"`, which is importance sampling for outages.

The proposal is a mixture of exponentially tilted distributions, from mild ones down to an outage
probability of about 10⁻¹². Each component weights a client's draws by about gain^−slope, which is
the best tilt for the outages of one depth. So it moves fading, shadowing and distance together.

The proposal depends on the channel model alone, so all schemes, powers and bandwidths see the same
cells. Any proposal gives correct means: a poor one only widens the confidence intervals.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array

from jdtfl.settings import Settings

# The mixture has components of equal probability, in this order: some that leave the cell as it is,
# some that tilt one client, and some that tilt all clients a little.
NOMINAL, ONE_CLIENT, ALL_CLIENTS = 6, 12, 6
COMPONENTS = NOMINAL + ONE_CLIENT + ALL_CLIENTS

_MAX_DIVERGENCE_NATS = 26.0
# A quantile u in (0, 1) is tilted by a power of floor + (1 − floor)·u. For the radial quantile,
# that is the squared distance. A floor above 0 bounds the weights where a draw matters less than
# expected.
_RADIAL_FLOOR_RANGE = (0.1, 0.9)
SIZE_FLOOR = 0.3
# At the default settings, the gain that a client needs grows with about this power of its data
# size.
_SIZE_ELASTICITY = 0.11
# Where clients fail together, the data size of most of them does not matter.
_MAX_JOINT_SIZE_EXPONENT = 2.0


class Proposal(NamedTuple):
    """The parameters of the mixture. The first four have a value for each component.

    Attributes:
        scatter_variance: The variance of the scattered component z. It is 1 without a tilt.
        radial_exponent: One more than the power that tilts the radial quantile, so 1 without a
            tilt.
        size_exponent: The same for the quantile of the data size.
        shadowing_shift: How far the mean of the shadowing's standard normal is lowered.
        direct_amplitude: The amplitude √K of the Rician direct path, which a deep fade cancels.
        clients: The number of clients that may be tilted.
        radial_floor: The floor of the radial quantile's tilt.
    """

    scatter_variance: Array
    radial_exponent: Array
    size_exponent: Array
    shadowing_shift: Array
    direct_amplitude: Array
    clients: Array
    radial_floor: Array


def _variances_and_slopes(
    fading: str, rician_k: float, nakagami_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ever smaller variances of z, and the slope of log probability in log gain at each."""
    steps = np.append(0, np.geomspace(1e-7, 2 * _MAX_DIVERGENCE_NATS, 4000))
    if fading == "none":
        return np.ones_like(steps), np.expm1(steps)
    variance = np.exp(-steps)
    if fading == "nakagami":
        gain = scipy.special.gammaincinv(nakagami_m, variance / 2)
        return variance, nakagami_m * (1 - gain / gain[0])
    return variance, (1 - variance) * (1 + rician_k * variance)


@functools.lru_cache(maxsize=1024)
def _components(
    fading: str,
    rician_k: float,
    nakagami_m: float,
    shadowing_db: float,
    path_loss_exponent: float,
    clients: int,
) -> np.ndarray:
    """Return the first four fields of `Proposal`, as rows."""
    variance, slope = _variances_and_slopes(fading, rician_k, nakagami_m)
    radial_exponent = 1 + slope * path_loss_exponent / 2
    size_exponent = 1 + slope * _SIZE_ELASTICITY
    shift = slope * shadowing_db * np.log(10) / 10
    # The Kullback–Leibler divergence of a tilt is about −log of the probability that it is best
    # for.
    divergence = sum(np.log(x) + 1 / x - 1 for x in (1 / variance, radial_exponent, size_exponent))
    divergence += rician_k * (1 - variance) ** 2 + shift**2 / 2
    # Components that are equally far apart in the Fisher metric overlap equally.
    coordinates = [
        *np.log([variance, radial_exponent, size_exponent]),
        np.sqrt(8 * rician_k * variance),
        shift,
    ]
    arc_length = np.append(0, np.linalg.norm(np.diff(coordinates), axis=0).cumsum())

    def evenly_spaced(count: int, max_divergence: float) -> np.ndarray:
        return np.interp(max_divergence, divergence, arc_length) * np.arange(1, count + 1) / count

    positions = [
        *np.zeros(NOMINAL),
        *evenly_spaced(ONE_CLIENT, _MAX_DIVERGENCE_NATS),
        *evenly_spaced(ALL_CLIENTS, _MAX_DIVERGENCE_NATS / clients),
    ]
    parameters = variance, radial_exponent, size_exponent, shift
    rows = np.array([np.interp(positions, arc_length, values) for values in parameters])
    rows[2, -ALL_CLIENTS:] = np.minimum(rows[2, -ALL_CLIENTS:], _MAX_JOINT_SIZE_EXPONENT)
    return rows


def proposal_table(settings: Settings) -> np.ndarray:
    """Return the `Proposal` for a channel model as one array, which is quick to pass to a device.

    A user's fading is treated as Rayleigh fading.
    """
    fading = settings.fading if isinstance(settings.fading, str) else "rayleigh"
    rician_k = settings.rician_k if fading == "rician" else 0.0
    components = _components(
        fading,
        rician_k,
        settings.nakagami_m,
        settings.shadowing_db,
        settings.path_loss_exponent,
        settings.selected,
    )
    radial_floor = np.clip((settings.min_distance_m / settings.radius_m) ** 2, *_RADIAL_FLOOR_RANGE)
    shared = np.sqrt(rician_k), settings.selected, radial_floor
    return np.append(components, shared).astype(settings.precision)


def unpack_proposal(table: Any) -> Proposal:
    """Return the `Proposal` in an array from `proposal_table`."""
    return Proposal(*table[: 4 * COMPONENTS].reshape(4, COMPONENTS), *table[4 * COMPONENTS :])
