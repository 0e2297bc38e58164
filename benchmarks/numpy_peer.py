"""The game in vectorised NumPy: the peer for the speed benchmarks.

It runs jdtfl's algorithms step for step in float32, and is written to be quick. The batch is
the last axis, blocks fit the cache, loops stop early, and only the cells that need a second
pass get one. Like `jdtfl.solve`, it orders the clients and reports their allocations.
"""

import math

import numpy as np

BLOCK = 16384
F32 = np.float32


def required_sinr(window_s, nat_s):
    return np.expm1(nat_s / np.maximum(window_s, nat_s / 60))


def dinkelbach_sinr(needed, least, most):
    by_deadline = needed > least
    floor = np.maximum(needed, least)
    deadline = power_min = np.zeros_like(most)
    power_max, price, last = 1 / (1 + most), np.log1p(most) / most, most

    def fraction():
        net = power_min - power_max
        return (1 - price) + deadline + net, price - net

    above_most, above_least, above_needed = 1 + most, 1 + least, 1 + needed
    for _ in range(63):
        for _ in range(2):
            lift, (over, under) = 1 + deadline, fraction()
            power_max = np.maximum(power_max + (over - most * under) / above_most, 0)
            over, under = fraction()
            power_min = np.maximum(power_min + (least * under - over) / above_least, 0)
            step = np.sqrt(above_needed * under * lift) * np.log1p((needed * under - over) / lift)
            deadline = np.maximum(deadline + step, 0) * by_deadline
            power_min = power_min * ~by_deadline
        sinr = np.divide(*fraction())
        feasible = np.minimum(np.maximum(sinr, floor), most)
        if (np.abs(sinr - last) <= 1e-4 * feasible).all():
            break
        price, last = np.log1p(feasible) / feasible, sinr
    return feasible


def one_pass(snr_per_w, local, s, full_speed):
    nat_s = s.model_bits * math.log(2) / s.bandwidth_hz
    f_min, f_max = s.freq_min_hz / 1e9, s.freq_max_hz / 1e9
    power, freq, upload = (np.empty_like(local) for _ in range(3))
    interference, served = 1, True
    for n in reversed(range(len(local))):
        sinr_per_w = snr_per_w[n] / interference
        most = s.power_max_w * sinr_per_w
        longest = s.deadline_s - local[n] / f_max
        window = longest if full_speed else s.deadline_s - local[n] / f_min
        needed = np.minimum(required_sinr(window, nat_s), most)
        least = s.power_min_w * sinr_per_w
        if s.solver == "dinkelbach":
            sinr = dinkelbach_sinr(needed, least, most)
        else:
            sinr = np.maximum(needed, least)
        power[n], upload[n] = sinr / sinr_per_w, nat_s / np.log1p(sinr)
        wanted = local[n] / np.maximum(s.deadline_s - upload[n], 1e-12)
        freq[n] = np.minimum(np.maximum(wanted, f_min), f_max)
        served = served & (upload[n] <= longest * (1 + 1e-6))
        interference = interference + power[n] * snr_per_w[n]
    return power, freq, upload, served


def can_be_served(snr_per_w, local, s):
    nat_s = s.model_bits * math.log(2) / s.bandwidth_hz
    interference, possible = 1, True
    for n in reversed(range(len(local))):
        window = s.deadline_s - local[n] / (s.freq_max_hz / 1e9)
        needed = required_sinr(window, nat_s) * interference / snr_per_w[n]
        possible = possible & (needed <= s.power_max_w)
        interference = interference + np.clip(needed, s.power_min_w, s.power_max_w) * snr_per_w[n]
    return possible


def solve_block(gain, samples, s, allocations=True):
    """`gain` and `samples` have shape (cells, N). The server's budget must be slack."""
    cells, clients = gain.shape
    order = (np.argsort(-gain, axis=1) + clients * np.arange(cells)[:, None]).T.copy()
    noise_w = 10 ** ((s.noise_dbm_per_hz - 30) / 10) * s.bandwidth_hz
    snr_per_w = gain.take(order) / noise_w
    cycles = samples.take(order) * (s.cycles_per_sample / 1e9)
    local = cycles * (1 - s.twin_max_ratio)
    power, freq, upload, served = one_pass(snr_per_w, local, s, full_speed=False)
    again = np.flatnonzero(~served)
    if again.size:
        again = again[can_be_served(snr_per_w[:, again], local[:, again], s)]
    if again.size:
        power[:, again], freq[:, again], upload[:, again], served[again] = one_pass(
            snr_per_w[:, again], local[:, again], s, full_speed=True
        )
    twin, server_ghz = cycles - local, s.server_freq_hz / 1e9
    energy = (power * upload + s.capacitance * 5e26 * local * freq * freq).sum(0)
    latency = np.maximum((local / freq + upload).max(0), twin.sum(0) / server_ghz)
    result = {"feasible": served, "energy_j": energy * served, "latency_s": latency * served}
    if allocations:
        share = twin / (server_ghz * latency)
        for name, value in ("power_w", power), ("freq_hz", freq * 1e9), ("server_share", share):
            result[name] = np.empty_like(gain)
            result[name].ravel()[order] = value * served
    return result


def solve(gain, samples, s, block=BLOCK):
    """Solve all cells, `block` at a time. A block of 1 is a loop over cells."""
    parts = [
        solve_block(gain[at : at + block], samples[at : at + block], s)
        for at in range(0, len(gain), block)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def sweep(trials, s, seed=0):
    """Draw, order, solve and reduce. Returns the outage, and each cost's mean and deviation."""
    rng = np.random.default_rng(seed)
    gain_at_1m = (299_792_458 / (4 * math.pi * s.carrier_hz)) ** 2
    served, sums = 0, np.zeros((3, 2))
    for at in range(0, trials, BLOCK):
        shape = (min(BLOCK, trials - at), s.selected)
        area = s.min_distance_m**2 + rng.random(shape, F32) * (s.radius_m**2 - s.min_distance_m**2)
        gain = gain_at_1m * area ** (-s.path_loss_exponent / 2)
        gain *= rng.standard_exponential(shape, F32) + 1e-12
        samples = np.floor(rng.random(shape, F32) * (s.samples_max - s.samples_min + 1))
        block = solve_block(gain, samples + s.samples_min, s, allocations=False)
        served += np.count_nonzero(block["feasible"])
        energy, latency = block["energy_j"], block["latency_s"]
        sums += [(x.sum(), np.square(x).sum()) for x in (energy, latency, energy + latency)]
    mean = sums[:, 0] / served
    return 1 - served / trials, mean, np.sqrt(np.maximum(sums[:, 1] / served - mean**2, 0))
