"""The model in plain float64 NumPy and SI units, written from the paper's equations.

It shares no code with the package. A cell is a dictionary of (N,) arrays.
"""

from types import SimpleNamespace

import numpy as np

LIMITS = (
    "cycles_per_sample",
    "power_min_w",
    "power_max_w",
    "freq_min_hz",
    "freq_max_hz",
    "twin_max_ratio",
    "model_bits",
)


def model(cell, s):
    gain = np.asarray(cell["gain"], float)
    n = len(gain)
    m = SimpleNamespace(n=n, gain=gain, samples=np.asarray(cell["samples"], float), s=s)
    for name in LIMITS:
        setattr(m, name, np.broadcast_to(np.asarray(cell.get(name, getattr(s, name)), float), n))
    twin = s.scheme != "no_twin"
    m.twin_max_ratio, m.size_error = m.twin_max_ratio * twin, s.twin_size_error * twin
    noma = s.scheme not in ("oma", "tdma", "fdma")
    m.band_hz = s.bandwidth_hz / (n if s.scheme == "oma" else s.subchannels if noma else 1)
    m.noise_w = 10 ** (s.noise_dbm_per_hz / 10) / 1000 * m.band_hz
    m.order = np.argsort(-gain, kind="stable")
    snake = np.r_[np.arange(s.subchannels), np.arange(s.subchannels)[::-1]]
    m.subchannel = np.asarray(cell.get("subchannel", np.resize(snake, n)[np.argsort(m.order)]))
    if "decoding_rank" in cell:
        m.order = np.argsort(cell["decoding_rank"])
    place = np.argsort(m.order)
    heard = (place[None] > place[:, None]) + s.sic_residual * (place[None] < place[:, None])
    together = m.subchannel[None] == m.subchannel[:, None] if noma else np.eye(n, dtype=bool)
    m.coupling = together * np.asarray(cell.get("coupling", heard * gain), float)
    m.cycles = m.cycles_per_sample * m.samples
    m.fastest_s = m.cycles * (1 - m.twin_max_ratio) / m.freq_max_hz
    m.waits_for = np.eye(n)
    if s.scheme == "tdma":
        slot = place if "decoding_rank" in cell else np.argsort(np.lexsort((place, m.fastest_s)))
        m.waits_for = 1.0 * (slot[None] >= slot[:, None])
    return m


def upload_s(m, power_w, share=1.0):
    sinr = power_w * m.gain / (m.coupling @ power_w + share * m.noise_w)
    return m.model_bits * np.log(2) / (share * m.band_hz * np.log1p(sinr))


def outcome(m, power_w, freq_hz, ratio, band_share=None):
    """Costs, the server's answer, and the worst relative violation of any constraint."""
    power_w, freq_hz, ratio = (np.asarray(x, float) for x in (power_w, freq_hz, ratio))
    band = np.asarray(band_share, float) if m.s.scheme == "fdma" else 1.0
    s, local, upload = m.s, m.cycles * (1 - ratio), upload_s(m, power_w, band)
    compute = local / freq_hz
    finish = (compute.max() if s.timing == "common" else compute) + m.waits_for @ upload
    twin_cycles = m.cycles_per_sample * (ratio * m.samples + m.size_error)
    share = twin_cycles / (finish.max() * s.server_freq_hz)
    if share.sum() > 1:
        share = twin_cycles / twin_cycles.sum()
    twins_s = np.divide(twin_cycles, share * s.server_freq_hz, np.zeros(m.n), where=share > 0)
    latency_s = max(finish.max(), twins_s.max())
    violations = [
        [latency_s / s.deadline_s - 1, np.sum(band) - 1],
        power_w / m.power_max_w - 1,
        (m.power_min_w - power_w) / power_w,
        freq_hz / m.freq_max_hz - 1,
        1 - freq_hz / m.freq_min_hz,
        ratio - m.twin_max_ratio,
        -ratio,
    ]
    return SimpleNamespace(
        power_w=power_w,
        freq_hz=freq_hz,
        twin_ratio=ratio,
        server_share=share,
        twin_cycles=twin_cycles,
        clients_s=finish.max(),
        client_energy_j=(energy := power_w * upload + s.capacitance / 2 * local * freq_hz**2),
        energy_j=energy.sum(),
        latency_s=latency_s,
        objective=s.energy_weight * energy.sum() + s.latency_weight * latency_s,
        compute_s=compute,
        upload_s=upload,
        violation=np.concatenate(violations).max(),
    )


def one_pass(m, ratio, power_w=None, freq_hz=None):
    """Algorithm 2's steps from given powers or frequencies; None if a client is unserved."""
    s, local = m.s, m.cycles * (1 - ratio)
    power, freq = np.zeros(m.n), np.zeros(m.n)
    for n in m.order[::-1]:
        f_gain = m.gain[n] / (m.coupling[n] @ power + m.noise_w)

        def seconds(p, f_gain=f_gain, bits=m.model_bits[n]):
            return bits * np.log(2) / (m.band_hz * np.log1p(p * f_gain))

        if freq_hz is None:
            left_s = s.deadline_s - seconds(power_w[n])
            if left_s <= 0:
                return None
            start_hz = np.clip(local[n] / left_s, m.freq_min_hz[n], m.freq_max_hz[n])
        else:
            start_hz = freq_hz[n]
        window_s = s.deadline_s - local[n] / start_hz
        if seconds(m.power_max_w[n]) > window_s * (1 + 1e-10):
            return None
        needed_w = np.expm1(m.model_bits[n] * np.log(2) / (m.band_hz * window_s)) / f_gain
        power[n] = np.clip(needed_w, m.power_min_w[n], m.power_max_w[n])
        freq[n] = max(m.freq_min_hz[n], local[n] / max(s.deadline_s - seconds(power[n]), 1e-300))
    return outcome(m, power, freq, ratio)


def algorithm_2(cell, s):
    m = model(cell, s)
    spare = s.server_freq_hz * s.deadline_s - (m.cycles_per_sample * m.size_error).sum()
    if spare < 0:
        return None
    wanted = (m.cycles * m.twin_max_ratio).sum()
    ratio = m.twin_max_ratio * (spare / wanted if wanted > spare else 1)
    first = one_pass(m, ratio, power_w=m.power_max_w) if s.start == "full_power" else None
    return first or one_pass(m, ratio, freq_hz=m.freq_max_hz)


def least_shares(m, window_s):
    """By bisection; 2 where the whole band is too little."""
    low, high = np.full(m.n, 1e-12), np.full(m.n, 2.0)
    for _ in range(45):
        middle = np.sqrt(low * high)
        serves = upload_s(m, m.power_max_w, middle) <= window_s
        low, high = np.where(serves, low, middle), np.where(serves, middle, high)
    return high


def clients_can_finish(m, deadline_s):
    """Whether any allocation serves all clients, with no limit on the server."""
    window_s = deadline_s - (
        np.full(m.n, m.fastest_s.max()) if m.s.timing == "common" else m.fastest_s
    )
    if m.s.scheme == "tdma":
        return (m.waits_for @ upload_s(m, m.power_max_w) <= window_s).all()
    nats = m.model_bits * np.log(2) / m.band_hz
    if (window_s <= nats / 100).any():
        return False
    if m.s.scheme == "fdma":
        return least_shares(m, window_s).sum() <= 1
    # Foschini and Miljanic's iteration rises to the least powers.
    power_w, needed = m.power_min_w, np.expm1(nats / window_s)
    for _ in range(5000):
        last, power_w = (
            power_w,
            np.maximum(m.power_min_w, needed * (m.coupling @ power_w + m.noise_w) / m.gain),
        )
        if (power_w > m.power_max_w).any() or (power_w <= last * (1 + 1e-13)).all():
            break
    return (power_w <= m.power_max_w).all()


def shortest_deadline_s(cell, s):
    m, low, high = model(cell, s), 1e-3, 1e5
    for _ in range(24):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if clients_can_finish(m, middle) else (middle, high)
    return high
