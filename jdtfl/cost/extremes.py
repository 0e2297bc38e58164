"""How far the rare cells that a sample may have missed lie from each measure's mean."""

import math

from jdtfl.cost.sums import has_weights, measures_of
from jdtfl.data.channels.channels import Channels
from jdtfl.radio.path_loss import as_free_space, free_space_gain_at_1m
from jdtfl.settings import Settings

Leap = tuple[float, float]  # down and up

# A sample that shows no such cell had room for this many, at 95%.
_UNSEEN_CELLS = 3


def _may_all_rush(settings: Settings, scheme: object, channels: Channels | None) -> bool:
    """Whether Algorithm 2, when it falls back, puts a typical client at its greatest frequency.

    It does unless the least power is more than that client needs. A user's path loss is guessed.
    """
    if scheme not in ("proposed", "no_twin") or settings.solver == "optimal":
        return False
    values = vars(settings) | as_free_space(settings)
    median_m = math.sqrt((settings.min_distance_m**2 + settings.radius_m**2) / 2)
    medians = channels.medians if channels else {}
    decay = medians.get("distance_m", median_m) ** -values["path_loss_exponent"]
    gain = medians.get("gain", free_space_gain_at_1m(values["carrier_hz"]) * decay)
    # Not through `rates`, which would call the device for each point of a grid.
    band_hz = settings.bandwidth_hz / settings.subchannels
    noise_w = 10 ** (settings.noise_dbm_per_hz / 10 - 3) * band_hz
    bits_per_s = band_hz * math.log2(1 + settings.power_min_w * gain / noise_w)
    return settings.selected > 1 and bits_per_s * settings.deadline_s < settings.model_bits


def _extremes(settings: Settings, scheme: object, channels: Channels | None) -> tuple[float, float]:
    """In joules and seconds. One client's extremes are spread out, and mostly below its limits."""
    settings = channels.widest(settings) if channels else settings
    sample_j = settings.capacitance / 2 * settings.cycles_per_sample * settings.freq_max_hz**2
    energy_j = (sample_j * settings.samples_max + settings.power_max_w * settings.deadline_s) / 2
    if _may_all_rush(settings, scheme, channels):
        own_share = 1 if scheme == "no_twin" else 1 - settings.twin_max_ratio
        samples = settings.selected * own_share * (settings.samples_min + settings.samples_max) / 2
        energy_j = max(energy_j, _UNSEEN_CELLS * sample_j * samples)
    return energy_j, settings.deadline_s / 4


def leaps_of(
    settings: Settings, baseline: Settings | None, channels: Channels | None = None
) -> dict[str, Leap]:
    energy_j, latency_s = _extremes(settings, settings.scheme, channels)
    cost = energy_j + latency_s
    leaps = {"energy_j": (0, energy_j), "latency_s": (latency_s,) * 2, "cost": (latency_s, cost)}
    objective = settings.energy_weight * energy_j + settings.latency_weight * latency_s
    leaps["objective"] = settings.latency_weight * latency_s, objective
    if settings.scheme != "proposed":
        other_j, other_s = _extremes(settings, "proposed", channels)
        leaps["cost_vs_proposed"] = other_j + other_s, cost
        other = settings.energy_weight * other_j + settings.latency_weight * other_s
        leaps["objective_vs_proposed"] = other, objective
    if baseline and baseline != settings:
        other_j, other_s = _extremes(baseline, baseline.scheme, channels)
        leaps["energy_j_vs_baseline"] = other_j, energy_j
        leaps["cost_vs_baseline"] = other_j + other_s, cost
        leaps["energy_excess"] = 0, energy_j  # in joules, until the mean energy is known
        leaps["objective_excess"] = 0, objective
    measures = measures_of(baseline is not None, has_weights(settings))
    return {name: leap for name, leap in leaps.items() if name in measures}
