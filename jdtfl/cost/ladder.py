"""How far `sampling = "rare"` tilts a client: a ladder from mild to about one chance in 10¹².

Each rung weights a client's luck by about gain^−slope, which is the best tilt for the outages of
one depth. So it moves fading, shadowing and distance together, each as far as the channel's law
makes worthwhile. The ladder depends on that law alone, so all schemes, powers and bandwidths see
the same cells. Any ladder gives right means: a poor one only widens the intervals.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax import Array

from jdtfl.settings import Settings

# The mixture's equal parts: ordinary cells, one client tilted, and all clients tilted a little.
ORDINARY, SINGLE, TOGETHER = 6, 12, 6
PARTS = ORDINARY + SINGLE + TOGETHER

_DEEPEST_NATS = 26.0
# A draw u in (0, 1) is tilted by a power of floor + (1 − floor)·u. For the place that is the
# squared distance. A floor above 0 keeps the weights tame where the draw matters less than thought.
_PLACE_FLOORS, AMOUNT_FLOOR = (0.1, 0.9), 0.3
# The gain that a client needs grows by about this power of its data, at the defaults.
_SIZE_EFFECT = 0.11
# Where clients fail together, the data of most of them plays no part.
_MOST_JOINT_SIZE = 2.0


class Tilt(NamedTuple):
    """The rungs, in the order of the mixture's parts. An ordinary part has 1, 1, 1 and 0."""

    spread: Array  # the scatter's variance
    edge: Array  # one more than the power that tilts the place
    size: Array  # the same for the amount of data
    shade: Array  # how far the shadow's mean is lowered
    direct: Array  # the amplitude of the direct path, which a deep fade's scatter cancels
    clients: Array  # how many may be tilted
    place_floor: Array


def _fades(fading: str, rician_k: float, nakagami_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Ever smaller spreads, and the slope of log probability against log gain at each."""
    steps = np.append(0, np.geomspace(1e-7, 2 * _DEEPEST_NATS, 4000))
    if fading == "none":
        return np.ones_like(steps), np.expm1(steps)
    spread = np.exp(-steps)
    if fading == "nakagami":
        gain = scipy.special.gammaincinv(nakagami_m, spread / 2)
        return spread, nakagami_m * (1 - gain / gain[0])
    return spread, (1 - spread) * (1 + rician_k * spread)


@functools.lru_cache(maxsize=1024)
def _rungs(
    fading: str, rician_k: float, nakagami_m: float, shadowing_db: float, decay: float, clients: int
) -> np.ndarray:
    spread, slope = _fades(fading, rician_k, nakagami_m)
    edge, size = 1 + slope * decay / 2, 1 + slope * _SIZE_EFFECT
    shade = slope * shadowing_db * np.log(10) / 10
    # The divergence from the ordinary law, which is about −log of the chance that a rung serves.
    nats = sum(np.log(x) + 1 / x - 1 for x in (1 / spread, edge, size))
    nats += rician_k * (1 - spread) ** 2 + shade**2 / 2
    # Rungs that are equally far apart in Fisher's metric overlap equally.
    scales = [*np.log([spread, edge, size]), np.sqrt(8 * rician_k * spread), shade]
    length = np.append(0, np.linalg.norm(np.diff(scales), axis=0).cumsum())

    def evenly(rungs: int, deepest_nats: float) -> np.ndarray:
        return np.interp(deepest_nats, nats, length) * np.arange(1, rungs + 1) / rungs

    at = [
        *np.zeros(ORDINARY),
        *evenly(SINGLE, _DEEPEST_NATS),
        *evenly(TOGETHER, _DEEPEST_NATS / clients),
    ]
    rungs = np.array([np.interp(at, length, values) for values in (spread, edge, size, shade)])
    rungs[2, -TOGETHER:] = np.minimum(rungs[2, -TOGETHER:], _MOST_JOINT_SIZE)
    return rungs


def tilt_for(settings: Settings) -> np.ndarray:
    """A `Tilt` in one array, which is quick to pass. A user's fading is taken for Rayleigh's."""
    fading = settings.fading if isinstance(settings.fading, str) else "rayleigh"
    rician_k = settings.rician_k if fading == "rician" else 0.0
    rungs = _rungs(
        fading,
        rician_k,
        settings.nakagami_m,
        settings.shadowing_db,
        settings.path_loss_exponent,
        settings.selected,
    )
    floor = np.clip((settings.min_distance_m / settings.radius_m) ** 2, *_PLACE_FLOORS)
    shared = np.sqrt(rician_k), settings.selected, floor
    return np.append(rungs, shared).astype(settings.precision)


def unpacked(tilt: Any) -> Tilt:
    return Tilt(*tilt[: 4 * PARTS].reshape(4, PARTS), *tilt[4 * PARTS :])
