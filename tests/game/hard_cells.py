"""Seeded cells that span the solvers' whole range, edges included."""

import functools

import jax
import numpy as np

import jdtfl
from tests import reference
from tests.game import ipopt

KINDS = (
    "plain",
    "border",
    "fixed_power",
    "fixed_freq",
    "no_ratio",
    "all_ratio",
    "slow_server",
    "server_border",
)


# What a case may have beside its settings.
OPTIONS = ("weights", "model_bits", "subchannel", "coupling")


def _log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _add_options(rng, cell, values, base, options):
    clients = len(cell["gain"])
    if "model_bits" in options:
        cell["model_bits"] = _log_uniform(rng, 3e4, 3e6, clients)
    if "subchannel" in options:
        cell["subchannel"] = rng.integers(0, base.subchannels, clients)
    if "coupling" in options:
        # From next to nothing to more than the signal, with some pairs that never meet.
        leak = _log_uniform(rng, 1e-5, 0.3) * _log_uniform(rng, 0.01, 10, (clients, clients))
        between = np.sqrt(np.outer(cell["gain"], cell["gain"]))
        reach = between if rng.random() < 0.5 else cell["gain"][None]
        cell["coupling"] = leak * reach * (rng.random((clients, clients)) < 0.8)
    if "weights" in options:
        weights = _log_uniform(rng, 1e-2, 1e2, 2)
        weights *= [[1, 1], [0, 1], [1, 0]][rng.choice(3, p=[0.6, 0.3, 0.1])]
        values |= dict(zip(("energy_weight", "latency_weight"), weights, strict=True))
        if weights[1] and rng.random() < 0.25:
            values["deadline_s"] = _log_uniform(rng, 30, 1e6)


def _one(rng, clients, kind, base, options):
    log_uniform = functools.partial(_log_uniform, rng)
    weakest_db = rng.uniform(-150, -100)
    cell = {
        "gain": 10 ** (rng.uniform(weakest_db, -60, clients) / 10),
        "samples": rng.integers(200, 3000, clients).astype(float),
        "cycles_per_sample": log_uniform(3e6, 2e7, clients),
        "power_min_w": log_uniform(1e-3, 2e-2, clients),
        "power_max_w": log_uniform(5e-2, 0.3, clients),
        "freq_min_hz": log_uniform(3e8, 1.5e9, clients),
        "freq_max_hz": log_uniform(3e9, 1e10, clients),
        "twin_max_ratio": rng.uniform(0.1, 0.6, clients),
    }
    values = {
        "bandwidth_hz": log_uniform(1e5, 1e8),
        "server_freq_hz": 1e12,
        "twin_size_error": rng.choice([0.0, 20.0]),
        "deadline_s": 10.0,
        "model_bits": 1e6,
    }
    if kind == "fixed_power":
        cell["power_min_w"] = cell["power_max_w"]
    if kind == "fixed_freq":
        cell["freq_min_hz"] = cell["freq_max_hz"]
    if kind in ("no_ratio", "all_ratio"):
        cell["twin_max_ratio"][:] = kind == "all_ratio"
    if "server" in kind or (kind != "plain" and rng.random() < 0.3):
        work = cell["cycles_per_sample"] * (
            cell["twin_max_ratio"] * cell["samples"] + values["twin_size_error"]
        )
        values["server_freq_hz"] = max(
            rng.uniform(0.05, 1) * work.sum() / values["deadline_s"], 1e6
        )
    if kind == "server_border":
        # Slow CPUs, so that the twins decide whether the cell can be served.
        needed_hz = cell["cycles_per_sample"] * cell["samples"] / values["deadline_s"]
        cell["freq_max_hz"] = needed_hz * (
            1 - cell["twin_max_ratio"] * rng.uniform(0, 0.8, clients)
        )
        cell["freq_min_hz"] = np.minimum(cell["freq_min_hz"], cell["freq_max_hz"])
    _add_options(rng, cell, values, base, options)
    if kind == "border":
        shortest_s = reference.shortest_deadline_s(cell, base.replace(**values))
        if shortest_s < 1e4:
            values["deadline_s"] = shortest_s * (1 + log_uniform(1e-3, 1e-1))
    return cell, values


def hard_cells(seed, count, clients, base, options=()):
    """`count` pairs of a cell's columns and its settings, cycling through the kinds."""
    rng = np.random.default_rng(seed)
    drawn = [_one(rng, clients, KINDS[n % len(KINDS)], base, options) for n in range(count)]
    return [(cell, base.replace(**values)) for cell, values in drawn]


_solve_each = jax.jit(jax.vmap(jdtfl.solve))


def stacked(cases, **changes):
    """The cells and the settings as one batch."""
    cells = jdtfl.Cell(
        **{name: np.array([cell[name] for cell, _ in cases]) for name in cases[0][0]}
    )
    every = [s.replace(**changes) for _, s in cases]
    form = jax.tree.structure(max(every, key=lambda s: s.latency_weight))
    return cells, form.unflatten(np.array([jax.tree.leaves(s) for s in every]).T)


def solve_all(cases, dtype, **changes):
    return solve_in(dtype, *stacked(cases, **changes))


def _near_the_border(cell, settings):
    """Whether a thousandth more or less time decides if the cell can be served."""
    later, sooner = (
        ipopt.optimum(cell, settings.replace(deadline_s=settings.deadline_s * k))
        for k in (1.001, 0.999)
    )
    return later is not None and sooner is None


def compare_with_ipopt(cases):
    """For each precision, the worst that the optimal solver does on `cases`."""
    optima, settings = [ipopt.optimum(*case) for case in cases], cases[0][1]
    has_dinkelbach = (
        settings.timing == "per_client"
        and settings.scheme not in ("tdma", "fdma")
        and not (settings.sic_residual or "coupling" in cases[0][0])
    )
    papers = [reference.algorithm_2(*case) if has_dinkelbach else None for case in cases]
    found = {}
    for dtype in (np.float64, np.float32):
        solved = solve_all(cases, dtype)
        worst = dict.fromkeys(
            (
                "error",
                "above_dinkelbach",
                "violation",
                "beyond_certificate",
                "gap",
                "disagreements",
            ),
            0,
        )
        for n, (case, best, paper) in enumerate(zip(cases, optima, papers, strict=True)):
            if solved.feasible[n] != bool(best) or solved.status[n] == jdtfl.Status.NOT_CONVERGED:
                worst["disagreements"] += not _near_the_border(*case)
            if not (solved.feasible[n] and best):
                continue
            moves = (field[n] for field in (*solved[:3], solved.band_share))
            ours = reference.outcome(reference.model(*case), *moves)
            objective = float(solved.objective[n])
            errors = {
                "error": max(abs(own / best.objective - 1) for own in (objective, ours.objective)),
                "above_dinkelbach": objective / paper.objective - 1 if paper else 0,
                "violation": ours.violation,
                "beyond_certificate": (objective - float(solved.gap_j[n])) / best.objective - 1,
                "gap": float(solved.gap_j[n]) / objective,
            }
            worst |= {name: max(worst[name], error) for name, error in errors.items()}
        nan = sum(int(np.isnan(field).sum()) for field in solved)
        found[dtype.__name__] = worst | {"feasible": int(solved.feasible.sum()), "nan": nan}
    return found


def many_like(cases, copies, seed=0):
    """Cells and settings of `copies` batches in float64, with gains and samples moved a little."""
    rng, (cells, settings) = np.random.default_rng(seed), stacked(cases)
    for _ in range(copies):
        spread = 10 ** rng.uniform(-4, -0.5, (len(cases), 1))
        gain, samples = np.exp(spread * rng.normal(size=(2, *cells.gain.shape)))
        yield cells.replace(gain=cells.gain * gain, samples=cells.samples * samples), settings


def solve_in(dtype, cells, settings):
    with jax.enable_x64(dtype == np.float64):
        batch = jax.tree.map(lambda values: np.asarray(values, dtype), (cells, settings))
        return jax.device_get(_solve_each(*batch))
