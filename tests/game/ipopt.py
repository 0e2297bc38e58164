"""The clients' problem (19) in its original variables p, f and v, for IPOPT through CasADi."""

import functools

import casadi as ca
import numpy as np

from tests import reference


@functools.cache
def _solver(n, common, heard, waits_for, tolerance):
    """Built once for each shape of problem. `heard` and `waits_for` are in decoding order."""
    power, freq, ratio = (ca.SX.sym(name, n) for name in "pfv")  # p / p_max, GHz, v
    start = ca.SX.sym("start", int(common))
    snr, power_max, cycles = (ca.SX.sym(name, n) for name in ("snr", "p_max", "gigacycles"))
    nat_s, deadline, coefficient, capacity, scale = ca.vertsplit(shared := ca.SX.sym("shared", 5))
    received = power * snr
    upload = nat_s / ca.log1p(received / (1 + ca.sparsify(ca.DM(heard)) @ received))
    local = cycles * (1 - ratio)
    energy = ca.sum1(power * power_max * upload + coefficient * local * freq**2)
    busy = ca.sparsify(ca.DM(waits_for)) @ upload
    times = (
        ca.vertcat(start + busy, local / freq - start + deadline) if common else local / freq + busy
    )
    problem = {
        "x": ca.vertcat(power, freq, ratio, start),
        "p": ca.vertcat(snr, power_max, cycles, shared),
        "f": energy / scale,
        "g": ca.vertcat(times / deadline, ca.sum1(cycles * ratio) / capacity),
    }
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": tolerance,
        "bound_relax_factor": 1e-12,
        "max_iter": 200,
        "mu_strategy": "adaptive",
    }
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return ca.nlpsol("leader", "ipopt", problem, {"ipopt": options, **quiet})


def prepare(cell, s, tolerance=1e-10, start=0.5, scale_j=1.0, ratio_cap=1.0, freq_cap_hz=np.inf):
    """A function that solves the cell, with all but the call itself done beforehand."""
    m = reference.model(cell, s)
    order, common = m.order, s.timing == "common"
    patterns = (tuple(map(tuple, a[np.ix_(order, order)])) for a in (m.heard, m.waits_for))
    solver = _solver(m.n, common, *patterns, tolerance)

    def variables(power, freq, ratio, start_s):
        return np.concatenate(
            [(power / m.power_max_w)[order], freq[order] / 1e9, ratio[order], [start_s] * common]
        )

    low = variables(m.power_min_w, m.freq_min_hz, np.zeros(m.n), 0)
    high = variables(
        m.power_max_w,
        np.clip(freq_cap_hz, m.freq_min_hz, m.freq_max_hz),
        np.minimum(m.twin_max_ratio, ratio_cap),
        s.deadline_s,
    )
    capacity = s.server_freq_hz * s.deadline_s
    shared = [
        s.model_bits * np.log(2) / m.band_hz,
        s.deadline_s,
        s.capacitance * 5e26,
        capacity / 1e9,
        scale_j,
    ]
    per_client = [m.gain * m.power_max_w / m.noise_w, m.power_max_w, m.cycles / 1e9]
    arguments = {
        "x0": low + start * (high - low),
        "lbx": low,
        "ubx": high,
        "p": np.concatenate([*(values[order] for values in per_client), shared]),
        "ubg": [1] * (m.n * (1 + common))
        + [1 - (m.cycles_per_sample * m.size_error).sum() / capacity],
    }
    arguments = {name: ca.DM(value) for name, value in arguments.items()}
    return functools.partial(solver, **arguments), m


def outcome_of(answer, m):
    """IPOPT's allocation as the reference model judges it; None if it breaks a constraint."""
    power, freq, ratio = (
        answer["x"].full().ravel()[: 3 * m.n].reshape(3, -1)[:, np.argsort(m.order)]
    )
    outcome = reference.outcome(m, power * m.power_max_w, freq * 1e9, np.minimum(ratio, 1))
    return outcome if outcome.violation <= 1e-9 else None


def optimum(cell, s):
    """The optimum, or None if IPOPT finds no feasible point from either of two starts."""
    found = []

    def attempt(**options):
        # IPOPT's tolerance is absolute, so the energy is scaled by what is known of it.
        solve, m = prepare(cell, s, scale_j=found[-1].energy_j if found else 1.0, **options)
        outcome = outcome_of(solve(), m)
        found.extend([outcome] if outcome else [])
        return outcome and solve.func.stats()["success"]

    if not attempt() or found[0].energy_j < 0.1:
        attempt(start=0.95)
    # At v = 1 a client's frequency costs nothing and stays high, which makes a local optimum in
    # these variables. So a few cycles are kept on each client, fewer and fewer, and then its
    # frequency is capped at what those showed.
    if found and found[-1].twin_ratio.max() > 0.999:
        for kept in (1e-2, 1e-4):
            if attempt(ratio_cap=1 - kept):
                attempt(freq_cap_hz=1.01 * found[-1].freq_hz)
    return min(found, key=lambda outcome: outcome.energy_j, default=None)
