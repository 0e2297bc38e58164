"""How much outage rare sampling may have missed altogether.

No statistic of the trials shows a set of cells that none of them has hit. The bound here is the
probability of the largest set of possible outages that all trials would miss with a chance of
2.5%. For a user's own part any cell may be an outage. For the built-in ones, every outage is
proven to have a client below some gain, where the tilt goes, and so the bound is far smaller.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from jdtfl.cost import ladder
from jdtfl.cost.tilt import MOST_WEIGHT, single_ratios
from jdtfl.radio.path_loss import as_free_space, free_space_gain_at_1m
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import (
    ALWAYS_OPTIMAL_SCHEMES,
    DRAW_SETTINGS,
    GAME_SETTINGS,
    SOLVER_SCHEMES,
)

_PARTS = ("scheme", "fading", "path_loss")
# A Poisson count with this mean is zero with a chance of 2.5%.
_UNSEEN_HITS = -math.log(0.025)
# The edges of the quadrature's boxes. The tilt is steepest at the cell's edge.
_PLACES = np.concatenate([[0], np.geomspace(1e-3, 0.5, 12), 1 - np.geomspace(0.45, 1e-4, 30), [1]])
_AMOUNTS = np.linspace(0, 1, 5)
_SHADOWS = np.linspace(-9, 9, 145)
_WEIGHTS = np.geomspace(1e-20, MOST_WEIGHT, 200)


def _least_upload_s(settings: Settings) -> float:
    """The time that every client has to upload in, at the maximum frequency."""
    cycles = settings.cycles_per_sample * settings.samples_max
    ratio = 0.0
    if settings.scheme != "no_twin":
        budget = settings.server_freq_hz * settings.deadline_s / settings.selected
        budget -= settings.cycles_per_sample * settings.twin_size_error
        if budget < 0:
            return 0.0
        ratio = min(settings.twin_max_ratio, budget / cycles)
    return max(settings.deadline_s - cycles * (1 - ratio) / settings.freq_max_hz, 0.0)


def _tolerable_noise_w(settings: Settings, sinr: float, clients: int) -> float:
    """Under SIC, the most noise over gain at which so many clients of one gain reach `sinr`.

    Equal gains are the worst case, since a client that is decoded later is never stronger.
    """
    noise_w = settings.power_max_w / sinr
    for _ in range(clients - 1):
        noise_w = min(noise_w / (1 + sinr), noise_w - settings.power_min_w)
    if settings.sic_residual and clients > 1:
        if settings.power_min_w:  # what remains of a strong client has no bound
            return 0.0
        total = math.expm1(min(clients * math.log1p(sinr), 700))
        return max(noise_w, 0) * (1 - settings.sic_residual * total)
    return noise_w


def sufficient_gain(settings: Settings) -> float:
    """A gain such that a built-in solver serves every cell with no client below it, or else inf."""
    window_s, clients = _least_upload_s(settings), settings.selected
    if settings.scheme not in (*SOLVER_SCHEMES, *ALWAYS_OPTIMAL_SCHEMES) or not window_s:
        return math.inf
    # Equal slots, or equal shares of the band, are among the choices of TDMA and FDMA.
    bands = {"oma": clients, "fdma": clients, "tdma": 1}.get(settings.scheme, settings.subchannels)
    slots = clients if settings.scheme == "tdma" else 1
    band_hz, bits = settings.bandwidth_hz / bands, settings.model_bits
    nats = bits * (1 + settings.model_bits_spread) * math.log(2) * slots / (window_s * band_hz)
    sharing = math.ceil(clients / (bands * slots))
    tolerable_w = _tolerable_noise_w(settings, math.expm1(min(nats, 700)), sharing)
    noise_w = 10 ** (settings.noise_dbm_per_hz / 10 - 3) * band_hz
    return noise_w / tolerable_w if tolerable_w > 0 else math.inf


def may_fail_at_any_gain(settings: Settings) -> bool:
    """Whether a user's part, or interference alone, may cause outages that no weak client does."""
    if any(isinstance(getattr(settings, name), Plugin) for name in _PARTS):
        return True
    is_noma = settings.scheme in ("proposed", "no_twin")
    return is_noma and _least_upload_s(settings) > 0 and math.isinf(sufficient_gain(settings))


def _fades(settings: Settings, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a fading of at most `most`, and the power that the tilt sees there."""
    most = np.minimum(most, 100)
    if settings.fading == "none":
        return (most > 1).astype(float), np.zeros_like(most)
    if settings.fading == "rician":
        power = most * (settings.rician_k + 1)
        return scipy.special.chndtr(2 * power, 2, 2 * settings.rician_k), power
    m = settings.nakagami_m if settings.fading == "nakagami" else 1
    chance = scipy.special.gammainc(m, m * most)
    return chance, -np.log1p(-np.minimum(chance, 1 - 1e-16))


@functools.lru_cache(maxsize=4096)
def _chances_by_weight(values: tuple[tuple[str, Any], ...]) -> np.ndarray | None:
    """The chance of a client below the sufficient gain, by the most that its cell then weighs.

    Each box of places, data sizes and shadows counts with its worst corner.
    """
    settings = Settings(**dict(values))
    if math.isinf(gain := sufficient_gain(settings)):
        return None
    law = vars(settings) | as_free_space(settings)
    inner_m2 = settings.min_distance_m**2
    squared_m2 = inner_m2 + _PLACES[1:] * (settings.radius_m**2 - inner_m2)
    mean_gain = free_space_gain_at_1m(law["carrier_hz"]) * squared_m2 ** (
        -law["path_loss_exponent"] / 2
    )
    shadows = _SHADOWS if settings.shadowing_db else _SHADOWS[[0, -1]]
    mean_gain = np.outer(10 ** (settings.shadowing_db / 10 * shadows[:-1]), mean_gain)
    chance, power = _fades(settings, gain / mean_gain)
    chance *= np.outer(np.diff(scipy.special.ndtr(shadows)), np.diff(_PLACES))

    tilt = ladder.unpacked(ladder.tilt_for(settings).astype(float))
    log_place = np.log(tilt.place_floor + (1 - tilt.place_floor) * _PLACES[:-1])
    log_amount = np.log(ladder.AMOUNT_FLOOR + (1 - ladder.AMOUNT_FLOOR) * _AMOUNTS[:-1])
    signs = [power, log_place, log_amount[:, None, None]]
    signs += [shadows[1:, None]] if settings.shadowing_db else []
    ratios = single_ratios(tilt, signs, np)
    weight = ladder.PARTS / (ladder.ORDINARY + ratios / settings.selected)
    chance = settings.selected * chance * np.diff(_AMOUNTS)[:, None, None]
    levels = np.minimum(np.searchsorted(_WEIGHTS, weight), len(_WEIGHTS) - 1)
    return np.bincount(levels.ravel(), chance.ravel(), len(_WEIGHTS))


def unseen_outage(trials: int, most_weight: float, values: Mapping[str, Any] | None) -> float:
    """Return the probability of outages that so many trials may all have missed.

    Args:
        trials: The number of trials.
        most_weight: The largest weight that a trial can have.
        values: The point's settings as a manifest holds them, or None if nothing is known of them.
    """
    hits = _UNSEEN_HITS / trials
    if values is None or any(values[name] not in SPECS[name].choices for name in _PARTS):
        return hits * most_weight
    read = tuple(
        (name, values[name])
        for name in ("selected", *DRAW_SETTINGS, *GAME_SETTINGS)
        if name in values
    )
    if (chances := _chances_by_weight(read)) is None:
        return hits * most_weight
    # The heaviest cells are drawn the least for their probability, so they are missed first.
    drawn, probability = (np.append(0, own[::-1].cumsum()) for own in (chances / _WEIGHTS, chances))
    return float(np.interp(hits, drawn, probability))
