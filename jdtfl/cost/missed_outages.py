"""A bound on the outage probability that importance sampling may have missed altogether.

No statistic of the trials shows a set of cells that none of them has hit. The bound here is the
probability of the largest set of possible outages that all trials would miss with a probability of
2.5%. With a user's own part, any cell may be an outage. With the built-in ones, every outage
provably has a client below some gain. The proposal covers those cells, so the bound is far smaller.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from jdtfl.cost import proposal
from jdtfl.cost.importance import MAX_WEIGHT, one_client_ratios
from jdtfl.game.schemes import scheme_of
from jdtfl.radio.path_loss import as_free_space, free_space_gain_at_1m
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.groups import (
    ALWAYS_OPTIMAL_SCHEMES,
    CELL_PARTS,
    DRAW_SETTINGS,
    NOMA_SCHEMES,
    SOLVER_SCHEMES,
)
from jdtfl.settings.parts import Plugin
from jdtfl.settings.per_client import client_values_in
from jdtfl.settings.schema import GAME_SETTINGS

_PART_SETTINGS = ("scheme", "fading", "path_loss")
# A Poisson count with this mean is zero with a probability of 2.5%.
_EXPECTED_IF_NONE_SEEN = -math.log(0.025)
# The edges of the quadrature's boxes. The tilt is steepest at the cell's edge.
_RADIAL_EDGES = np.concatenate(
    [[0], np.geomspace(1e-3, 0.5, 12), 1 - np.geomspace(0.45, 1e-4, 30), [1]]
)
_SIZE_EDGES = np.linspace(0, 1, 5)
_SHADOWING_EDGES = np.linspace(-9, 9, 145)
_WEIGHT_LEVELS = np.geomspace(1e-20, MAX_WEIGHT, 200)


def _guaranteed_window_s(settings: Settings) -> float:
    """Return the time that every client has for its upload, at its maximum frequency."""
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
    """Return the largest noise over gain at which this many clients reach `sinr` under SIC.

    Equal gains are the worst case, since a client that is decoded later is never stronger.
    """
    noise_w = settings.power_max_w / sinr
    for _ in range(clients - 1):
        noise_w = min(noise_w / (1 + sinr), noise_w - settings.power_min_w)
    if settings.sic_residual and clients > 1:
        if settings.power_min_w:  # The residual of a strong client then has no bound.
            return 0.0
        total = math.expm1(min(clients * math.log1p(sinr), 700))
        return max(noise_w, 0) * (1 - settings.sic_residual * total)
    return noise_w


def _serves_what_the_default_does(settings: Settings) -> bool:
    """Return whether the order and the pairing are the default or the best.

    Another may decode a weak client before a strong one, however strong both are.
    """
    has_own_pairing = settings.subchannels > 1 and isinstance(settings.pairing, Plugin)
    return settings.decoding_order in ("gain", "best") and not has_own_pairing


def sufficient_gain(settings: Settings) -> float:
    """Return a gain such that a built-in solver serves every cell with no client below it.

    The result is inf if no such gain is known.
    """
    window_s, clients = _guaranteed_window_s(settings), settings.selected
    if settings.scheme not in (*SOLVER_SCHEMES, *ALWAYS_OPTIMAL_SCHEMES) or not window_s:
        return math.inf
    if settings.scheme == "over_the_air" or settings.downlink_power_w is not None:
        return math.inf
    if settings.scheme in NOMA_SCHEMES and not _serves_what_the_default_does(settings):
        return math.inf
    # Equal slots, or equal shares of the band, are among the choices of TDMA and FDMA.
    bands, slots = scheme_of(settings).uplink.equal_division(settings)
    band_hz, bits = settings.bandwidth_hz / bands, settings.model_bits
    if settings.delivery == "finite_blocklength":
        bits /= 1 - settings.rate_backoff
    nats = bits * (1 + settings.model_bits_spread) * math.log(2) * slots / (window_s * band_hz)
    sharing = math.ceil(clients / (bands * slots))
    tolerable_w = _tolerable_noise_w(settings, math.expm1(min(nats, 700)), sharing)
    noise_w = 10 ** (settings.noise_dbm_per_hz / 10 - 3) * band_hz
    return noise_w / tolerable_w if tolerable_w > 0 else math.inf


def may_fail_at_any_gain(settings: Settings) -> bool:
    """Return whether outages may need no weak client.

    They may with a user's part, with interference, or where clients have limits of their own.
    """
    if client_values_in(settings).keys() & {*DRAW_SETTINGS, *GAME_SETTINGS}:
        return True
    if any(isinstance(getattr(settings, name), Plugin) for name in _PART_SETTINGS):
        return True
    is_noma = settings.scheme in ("proposed", "no_twin")
    return is_noma and _guaranteed_window_s(settings) > 0 and math.isinf(sufficient_gain(settings))


def _fading_cdf(settings: Settings, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability that the fading is at most `threshold`, and the faded power there."""
    threshold = np.minimum(threshold, 100)
    if settings.fading == "none":
        return (threshold > 1).astype(float), np.zeros_like(threshold)
    if settings.fading == "rician":
        power = threshold * (settings.rician_k + 1)
        return scipy.special.chndtr(2 * power, 2, 2 * settings.rician_k), power
    m = settings.nakagami_m if settings.fading == "nakagami" else 1
    probability = scipy.special.gammainc(m, m * threshold)
    return probability, -np.log1p(-np.minimum(probability, 1 - 1e-16))


@functools.lru_cache(maxsize=4096)
def _probabilities_by_weight(values: tuple[tuple[str, Any], ...]) -> np.ndarray | None:
    """Return the probability of a client below the sufficient gain, by its cell's largest weight.

    It is a quadrature over position, data size and shadowing, in which each box counts with its
    worst corner.
    """
    settings = Settings(**dict(values))
    if math.isinf(gain := sufficient_gain(settings)):
        return None
    path_loss = vars(settings) | as_free_space(settings)
    inner_m2 = settings.min_distance_m**2
    squared_m2 = inner_m2 + _RADIAL_EDGES[1:] * (settings.radius_m**2 - inner_m2)
    mean_gain = free_space_gain_at_1m(path_loss["carrier_hz"]) * squared_m2 ** (
        -path_loss["path_loss_exponent"] / 2
    )
    shadowing = _SHADOWING_EDGES if settings.shadowing_db else _SHADOWING_EDGES[[0, -1]]
    mean_gain = np.outer(10 ** (settings.shadowing_db / 10 * shadowing[:-1]), mean_gain)
    probability, power = _fading_cdf(settings, gain / mean_gain)
    probability *= np.outer(np.diff(scipy.special.ndtr(shadowing)), np.diff(_RADIAL_EDGES))

    mixture = proposal.unpack_proposal(proposal.proposal_table(settings).astype(float))
    log_radial = np.log(mixture.radial_floor + (1 - mixture.radial_floor) * _RADIAL_EDGES[:-1])
    log_size = np.log(proposal.SIZE_FLOOR + (1 - proposal.SIZE_FLOOR) * _SIZE_EDGES[:-1])
    statistics = [power, log_radial, log_size[:, None, None]]
    statistics += [shadowing[1:, None]] if settings.shadowing_db else []
    ratios = one_client_ratios(mixture, statistics, np)
    weight = proposal.COMPONENTS / (proposal.NOMINAL + ratios / settings.selected)
    probability = settings.selected * probability * np.diff(_SIZE_EDGES)[:, None, None]
    levels = np.minimum(np.searchsorted(_WEIGHT_LEVELS, weight), len(_WEIGHT_LEVELS) - 1)
    return np.bincount(levels.ravel(), probability.ravel(), len(_WEIGHT_LEVELS))


def missed_outage_bound(trials: int, max_weight: float, values: Mapping[str, Any] | None) -> float:
    """Return the probability of outages that this many trials may all have missed.

    Args:
        trials: The number of trials.
        max_weight: The largest weight that a trial can have.
        values: The point's settings as a manifest holds them, or None if they give no guarantee.
    """
    hits = _EXPECTED_IF_NONE_SEEN / trials
    parts = (name for name in (*_PART_SETTINGS, *CELL_PARTS) if name in (values or ()))
    if values is None or any(values[name] not in SPECS[name].choices for name in parts):
        return hits * max_weight
    read = tuple(
        (name, values[name])
        for name in ("selected", *DRAW_SETTINGS, *GAME_SETTINGS)
        if name in values
    )
    clients_differ = any(SPECS[n].kind == "quantity" and isinstance(v, str) for n, v in read)
    if clients_differ or (probabilities := _probabilities_by_weight(read)) is None:
        return hits * max_weight

    # The cells of largest weight are drawn least often for their probability, so they count first.
    drawn = np.append(0, (probabilities / _WEIGHT_LEVELS)[::-1].cumsum())
    probability = np.append(0, probabilities[::-1].cumsum())
    return float(np.interp(hits, drawn, probability))
