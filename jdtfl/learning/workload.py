"""How many samples are trained on in a round, as far as the settings tell."""

import math
from typing import Any, NamedTuple

import numpy as np

from jdtfl.game.schemes import scheme_of
from jdtfl.numerics.loops import Expected
from jdtfl.settings import Settings


class Workload(NamedTuple):
    client: Expected  # the largest among the selected
    twin: Expected


def _workload(settings: Settings, least: float, most: float, twin_ratio: float) -> Workload:
    if settings.scheme == "ideal" or not scheme_of(settings).twin:
        twin_ratio = 0
    # Reputation favours large clients, and twins take all they may while the server keeps up.
    pooled = settings.resolved("selected") * twin_ratio
    return Workload(
        Expected(math.ceil(most * (1 - twin_ratio)), math.ceil(most)),
        Expected(math.ceil(pooled * (least + 3 * most) / 4), math.ceil(pooled * (most + 1))),
    )


def workload_of(settings: Settings, sizes: Any = None) -> Workload:
    """The clients' `sizes` count only where they are not the settings', but a user's own."""
    if (
        sizes is not None
        and not settings.samples_min <= np.min(sizes) <= np.max(sizes) <= settings.samples_max
    ):
        # A few huge clients must not set the length of every round. Powers of two compile rarely.
        usual = np.mean(sizes), np.quantile(sizes, 1 - 1 / (settings.resolved("selected") + 1))
        least, most = (2 ** math.ceil(math.log2(max(size, 1))) for size in usual)
        return _workload(settings, min(least, most), most, settings.twin_max_ratio)
    return _workload(settings, settings.samples_min, settings.samples_max, settings.twin_max_ratio)


def guessed_workload(settings: Settings, train_samples: int) -> Workload:
    """For settings whose values are traced: from the defaults, if the data set allows them."""
    most = min(Settings.samples_max, 2 * train_samples / settings.clients)
    return _workload(settings, most / 3, most, Settings.twin_max_ratio)
