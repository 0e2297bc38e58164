"""The search for the best decoding order and pairing: python -m benchmarks.orders [PART ...]

The parts are speed, accuracy, pruning, local and savings. The first three take the names of single
problems too, as in speed:tdma.
"""

import itertools
import logging
import sys

import jax
import numpy as np

import jdtfl
from benchmarks.timing import print_machine, race, report_time
from jdtfl import Status
from tests.game.arrangements import compare_with_enumeration, crowded_cells, every_arrangement
from tests.game.hard_cells import many_like, solve_in

BEST = jdtfl.Settings(solver="optimal", decoding_order="best")
FIELDS = ("feasible", "objective", "gap_j", "status", "iterations")
PAIRING = {"subchannels": 2, "pairing": "best"}

# Each problem's settings, and what its hard cells have.
PROBLEMS = {
    "order": ({}, ("model_bits",)),
    "weighted": ({"latency_weight": 1}, ("weights", "model_bits")),
    "common": ({"timing": "common"}, ()),
    "imperfect": ({"sic_residual": 0.01}, ()),
    "tdma": ({"scheme": "tdma"}, ("model_bits",)),
    "pairing": (PAIRING | {"decoding_order": "gain"}, ()),
    "both": (PAIRING, ("model_bits",)),
    "within_pairs": ({"subchannels": 2}, ("subchannel",)),
    "weighted_tdma": ({"scheme": "tdma", "latency_weight": 1}, ("weights", "coupling")),
    "coupled_pairing": (PAIRING | {"decoding_order": "gain", "subchannels": 3}, ("coupling",)),
    "everything": (
        PAIRING | {"timing": "common", "sic_residual": 0.01, "latency_weight": 1},
        ("weights", "model_bits"),
    ),
}


def _default(settings):
    return settings.replace(decoding_order="gain", pairing="rank")


def _cells(count, settings):
    drawn = jax.vmap(jdtfl.draw, (0, None))(jax.random.split(jax.random.key(0), count), settings)
    return jax.device_get(drawn.replace(key=None))


def _speed_of(name, count, target=None, **values):
    settings = BEST.replace(**PROBLEMS[name][0] | values)
    cells = _cells(count, settings)
    runs = {
        "best": lambda: jdtfl.solve_many(cells, settings, FIELDS),
        "default": lambda: jdtfl.solve_many(cells, _default(settings), FIELDS),
    }
    seconds, solved = race(runs, repeats=3)
    best, default = solved["best"], solved["default"]
    served = default.feasible
    steps = best.iterations[served].sum() / default.iterations[served].sum()
    gap = np.median(best.gap_j[served] / best.objective[served])
    what = f"{name}, N = {settings.selected}: {steps:.1f}× the steps, gap {gap:.0e}"
    report_time(what, *(1e6 * seconds[run] / count for run in runs), "µs", target)
    jax.clear_caches()


def speed(*names):
    print("A default cell's mean time against one optimal solve, with the median relative gap:")
    for name in names or list(PROBLEMS)[:7]:
        _speed_of(name, 2**17, 10)
    if not names:
        _speed_of("order", 2**16, selected=6)
        _speed_of("order", 2**14, 200, selected=20)
        wide = {"selected": 20, "bandwidth_hz": 8e6}
        _speed_of("order", 2**14, 200, **wide)
        _speed_of("both", 2**13, 200, **wide, subchannels=4)
        counts = {"weighted": 2**12, "common": 2**12, "imperfect": 2**9, "tdma": 2**11}
        for name, count in counts.items():
            _speed_of(name, count, 200, **wide)


def _hard_cases(name, count, clients):
    values, options = PROBLEMS[name]
    return crowded_cells(1, count, clients, BEST.replace(**values), options)


def accuracy(*names):
    found, cells = [], 0
    for name, (clients, count) in itertools.product(names or PROBLEMS, [(3, 32), (5, 8)]):
        found.append(compare_with_enumeration(_hard_cases(name, count, clients)))
        cells += count
        jax.clear_caches()
    print(f"\nThe worst of {cells:,} hard cells against IPOPT on every arrangement, and counts:")
    for precision in ("float64", "float32"):
        for name, value in found[0][precision].items():
            combine = sum if name in ("disagreements", "feasible", "improved", "rescued") else max
            value = combine(each[precision][name] for each in found)
            print(f"  {precision} {name:20}{value:.4g}")


def _by_enumeration(cells, settings, arrangements):
    """Each cell's lowest objective, by one solve in float64 for every arrangement."""
    lowest = np.inf
    for chosen in arrangements:
        given = {name: np.broadcast_to(own, cells.gain.shape) for name, own in chosen.items()}
        solved = solve_in(np.float64, cells.replace(**given), settings)
        lowest = np.minimum(lowest, np.where(solved.feasible, solved.objective, np.inf))
    return lowest


def _choices(settings, clients):
    """The fields that each arrangement sets, unless the sub-channels are given."""
    plain = {"gain": np.ones(clients), "samples": np.ones(clients)}
    for cell in every_arrangement(plain, settings):
        yield {name: cell[name] for name in ("decoding_rank", "subchannel") if name in cell}


def pruning(*names):
    print("\nOf 5,000 hard cells each, against a solve of every arrangement: the feasible ones;")
    print("and in float64 and in float32 the verdicts that differ, the worst error, and the worst")
    print("beyond the certificate")
    for name in names or [name for name in PROBLEMS if name != "within_pairs"]:
        cases = _hard_cases(name, 1000, 5)
        batches = list(many_like(cases, 5))
        cells, settings = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        lowest = _by_enumeration(cells, settings, _choices(cases[0][1], 5))
        line = f"  {name:16}{np.isfinite(lowest).sum():8}"
        for dtype in (np.float64, np.float32):
            solved = solve_in(dtype, cells, settings)
            both = solved.feasible & np.isfinite(lowest)
            above = solved.objective[both] / lowest[both] - 1
            beyond = (above - solved.gap_j[both] / lowest[both]).max()
            differ = (solved.feasible != np.isfinite(lowest)).sum()
            line += f"{differ:6}{np.abs(above).max():10.1e}{beyond:10.1e}"
        print(line, flush=True)
        jax.clear_caches()


def local():
    print("\nThe local search at N = 7 against a solve of every arrangement, in 1,000 cells:")
    for name in ("order", "tdma", "pairing"):
        settings = BEST.replace(**PROBLEMS[name][0], selected=7)
        cells, lowest = _cells(1000, settings), np.inf
        for chosen in _choices(settings, 7):
            given = {name: np.broadcast_to(own, cells.gain.shape) for name, own in chosen.items()}
            solved = jdtfl.solve_many(cells.replace(**given), settings, FIELDS)
            lowest = np.minimum(lowest, np.where(solved.feasible, solved.objective, np.inf))
        found, default = (
            jdtfl.solve_many(cells, s, FIELDS) for s in (settings, _default(settings))
        )
        above, saved = (
            own.objective[default.feasible] / lowest[default.feasible] - 1
            for own in (found, default)
        )
        print(
            f"  {name:8} above the optimum: mean {above.mean():.1e}, worst {above.max():.1e}, by "
            f"over 1e-3 in {(above > 1e-3).mean():.1%} (the default: mean {saved.mean():.1e}); "
            f"missed {(np.isfinite(lowest) & ~found.feasible).sum()} feasible cells; "
            f"NOT_FOUND {(found.status == Status.NOT_FOUND).sum()}"
        )


def savings():
    print("\nOf 262,144 cells: the default's energy above the best's, as a mean, at the 99th")
    print("percentile and at most; its outage; and the cells of those that the best serves")
    for values in (
        {},
        {"samples_max": 500},
        {"samples_max": 12_000},
        {"deadline_s": 3},
        {"radius_m": 100, "bandwidth_hz": 1e5},
        {"model_bits_spread": 0.9},
        {"scheme": "tdma"},
        PROBLEMS["pairing"][0],
        PROBLEMS["both"][0],
    ):
        settings = BEST.replace(**values)
        cells = _cells(2**18, settings)
        best, default = (jdtfl.solve_many(cells, s, FIELDS) for s in (settings, _default(settings)))
        above = default.objective[default.feasible] / best.objective[default.feasible] - 1
        shares = above.mean(), np.quantile(above, 0.99), above.max(), 1 - default.feasible.mean()
        rescued = (best.feasible & ~default.feasible).sum()
        print(f"{''.join(f'{share:9.2%}' for share in shares)}{rescued:7,}  {values}", flush=True)


if __name__ == "__main__":
    print_machine()
    logging.getLogger("jdtfl").setLevel(logging.ERROR)  # notes on options that meet on purpose
    for part in sys.argv[1:] or ("speed", "accuracy", "pruning", "local", "savings"):
        name, *problems = part.split(":")
        globals()[name](*problems)
