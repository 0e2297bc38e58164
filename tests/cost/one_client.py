"""A cell of one client by quadrature, in NumPy and SciPy. It shares no code with jdtfl."""

import numpy as np
from scipy import stats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def _noise_w(s):
    return 10 ** (s.noise_dbm_per_hz / 10 - 3) * s.bandwidth_hz


def _power_for(window_s, gain, s):
    return np.expm1(np.log(2) * s.model_bits / s.bandwidth_hz / window_s) * _noise_w(s) / gain


def _below(gain, s):
    """The chance of a gain below each of these, over the ring, the shadowing and the fading."""
    inner, outer = s.min_distance_m, s.radius_m
    distance = inner + (outer - inner) * (_NODES + 1) / 2
    normals, shares = np.polynomial.hermite_e.hermegauss(40 if s.shadowing_db else 1)
    mean = (299_792_458 / (4 * np.pi * s.carrier_hz)) ** 2 * distance**-s.path_loss_exponent
    fade = gain[:, None, None] / np.outer(mean, 10 ** (s.shadowing_db * normals / 10))
    chance = {
        "rayleigh": lambda: -np.expm1(-fade),
        "rician": lambda: stats.ncx2.cdf(2 * (s.rician_k + 1) * fade, 2, 2 * s.rician_k),
        "nakagami": lambda: stats.gamma.cdf(s.nakagami_m * fade, s.nakagami_m),
    }[s.fading]()
    return chance @ (shares / shares.sum()) @ (_WEIGHTS * distance / (inner + outer))


def _cycles(s):
    """The client's own, for each data size. Its twin takes all that it may."""
    samples = np.arange(s.samples_min, s.samples_max + 1)
    return samples * s.cycles_per_sample * (1 - s.twin_max_ratio)


def _least_gain(cycles, s):
    return _power_for(s.deadline_s - cycles / s.freq_max_hz, s.power_max_w, s)


def outage(s):
    """Full power and full speed miss the deadline."""
    return _below(_least_gain(_cycles(s), s), s).mean()


def means(s):
    """Under Algorithm 2, over the cells that are served."""
    served = energy_j = latency_s = 0
    above = np.append(0, np.geomspace(1e-5, 1e13, 3000))
    for cycles in _cycles(s):
        edges = _least_gain(cycles, s) * (1 + above)
        chance, gain = np.diff(_below(edges, s)), np.sqrt(edges[1:] * edges[:-1])
        slowest_s = max(s.deadline_s - cycles / s.freq_min_hz, 0.02)
        power = np.clip(_power_for(slowest_s, gain, s), s.power_min_w, s.power_max_w)
        upload_s = s.model_bits / s.bandwidth_hz / np.log2(1 + power * gain / _noise_w(s))
        freq = np.maximum(cycles / (s.deadline_s - upload_s), s.freq_min_hz)
        served += chance.sum()
        energy_j += chance @ (power * upload_s + s.capacitance / 2 * cycles * freq**2)
        latency_s += chance @ (upload_s + cycles / freq)
    energy_j, latency_s = energy_j / served, latency_s / served
    return {"energy_j": energy_j, "latency_s": latency_s, "cost": energy_j + latency_s}
