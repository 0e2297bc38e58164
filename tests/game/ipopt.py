"""The clients' problem (19) in its original variables, for IPOPT through CasADi.

They are p, f and v, and where the problem has them the band's shares, the start and the end.
"""

import functools

import casadi as ca
import numpy as np

from tests import reference


@functools.cache
def _solver(n, common, fdma, timed, meet, waits_for, tolerance):
    """Built once for each shape of problem. `meet` says who disturbs whom."""
    power, freq, ratio = (ca.SX.sym(name, n) for name in "pfv")  # p / p_max, GHz, v
    share, start, end = (ca.SX.sym("x", int(size)) for size in (n * fdma, common, timed))
    snr, power_max, cycles, nat_s = per_client = [ca.SX.sym("client", n) for _ in range(4)]
    leak = ca.SX.sym("leak", ca.sparsify(ca.DM(meet)).sparsity())
    shared = ca.SX.sym("shared", 6)
    unit_s, coefficient, server, fixed, per_j, per_s = ca.vertsplit(shared)
    band, last = share if fdma else 1, end if timed else 1
    upload = nat_s / (band * ca.log1p(power * snr / (band + leak @ power)))
    local = cycles * (1 - ratio)
    energy = ca.sum1(power * power_max * upload + coefficient * local * freq**2)
    busy, compute = ca.sparsify(ca.DM(waits_for)) @ upload / unit_s, local / freq / unit_s
    times = ca.vertcat(start + busy - last, compute - start) if common else compute + busy - last
    twins = (ca.sum1(cycles * ratio) + fixed) / (server * unit_s)
    problem = {
        "x": ca.vertcat(power, freq, ratio, share, start, end),
        "p": ca.vertcat(*per_client, leak.nz[:] if leak.nnz() else [], shared),
        "f": per_j * energy + (per_s * unit_s * end if timed else 0),
        "g": ca.vertcat(times, twins - last, *[ca.sum1(share) - 1] * fdma),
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


def _order(m):
    """One in which many cells have the same patterns, and so share a solver."""
    if m.s.scheme == "tdma":
        return np.argsort(-m.waits_for.sum(1))
    return m.order[np.argsort(m.subchannel[m.order], kind="stable")]


def prepare(cell, s, tolerance=1e-10, start=0.5, like=None, ratio_cap=1.0, freq_cap_hz=np.inf):
    """A function that solves the cell, with all but the call itself done beforehand.

    IPOPT's tolerance is absolute, so the problem is scaled by an outcome that it is `like`.
    """
    m = reference.model(cell, s)
    order, common, fdma = _order(m), s.timing == "common", s.scheme == "fdma"
    timed, pairs = s.latency_weight > 0, np.ix_(order, order)
    leak = (m.coupling * m.power_max_w / m.noise_w)[pairs]
    meet = leak > 0
    if "coupling" in cell and s.scheme in ("proposed", "no_twin"):
        meet = (m.subchannel[None] == m.subchannel[:, None])[pairs]
    patterns = (tuple(map(tuple, 1.0 * a)) for a in (meet, m.waits_for[pairs]))
    solver = _solver(m.n, common, fdma, timed, *patterns, tolerance)
    unit_s = (like.latency_s if like else min(s.deadline_s, 10)) if timed else s.deadline_s
    scale = like.objective if like else max(s.energy_weight, s.latency_weight)

    def variables(power, freq, ratio, share, time):
        own = [(power / m.power_max_w)[order], freq[order] / 1e9, ratio[order]]
        return np.concatenate([*own, [share] * (m.n * fdma), [time] * (common + timed)])

    low = variables(m.power_min_w, m.freq_min_hz, np.zeros(m.n), 1e-9, 0)
    upper = (
        m.power_max_w,
        np.clip(freq_cap_hz, m.freq_min_hz, m.freq_max_hz),
        np.minimum(m.twin_max_ratio, ratio_cap),
    )
    high, usual = variables(*upper, 1, s.deadline_s / unit_s), variables(*upper, 1 / m.n / start, 1)
    per_client = [
        m.gain * m.power_max_w / m.noise_w,
        m.power_max_w,
        m.cycles / 1e9,
        m.model_bits * np.log(2) / m.band_hz,
    ]
    shared = [
        unit_s,
        s.capacitance * 5e26,
        s.server_freq_hz / 1e9,
        (m.cycles_per_sample * m.size_error).sum() / 1e9,
        s.energy_weight / scale,
        s.latency_weight / scale,
    ]
    arguments = {
        "x0": low + start * (usual - low),
        "lbx": low,
        "ubx": high,
        "p": np.concatenate([*(values[order] for values in per_client), leak.T[meet.T], shared]),
        "ubg": 0,
    }
    arguments = {name: ca.DM(value) for name, value in arguments.items()}
    return functools.partial(solver, **arguments), m


def outcome_of(answer, m, violation=1e-9):
    """IPOPT's allocation as the reference model judges it; None if it breaks a constraint."""
    rows = 3 + (m.s.scheme == "fdma")
    found = answer["x"].full().ravel()[: rows * m.n].reshape(rows, -1)[:, np.argsort(_order(m))]
    power, freq, ratio, *share = found
    outcome = reference.outcome(m, power * m.power_max_w, freq * 1e9, np.minimum(ratio, 1), *share)
    return outcome if outcome.violation <= violation else None


def optimum(cell, s):
    """The optimum, or None if IPOPT finds no feasible point from either of two starts."""
    found = []

    def attempt(**options):
        solve, m = prepare(cell, s, like=found[-1] if found else None, **options)
        outcome = outcome_of(solve(), m)
        found.extend([outcome] if outcome else [])
        return outcome and solve.func.stats()["success"]

    if not attempt() or found[0].objective < 0.1 * max(s.energy_weight, s.latency_weight):
        attempt(start=0.95)
    # At v = 1 a client's frequency costs nothing and stays high, which makes a local optimum in
    # these variables. So a few cycles are kept on each client, fewer and fewer, and then its
    # frequency is capped at what those showed.
    if found and found[-1].twin_ratio.max() > 0.999:
        for kept in (1e-2, 1e-4):
            if attempt(ratio_cap=1 - kept):
                attempt(freq_cap_hz=1.01 * found[-1].freq_hz)
    return min(found, key=lambda outcome: outcome.objective, default=None)
