"""The optimal solver against IPOPT: python -m benchmarks.optimal [PART ...]

The parts are speed, growth, accuracy and million. The first and the last two take the names of
single problems too, as in speed:fdma.
"""

import collections
import logging
import runpy
import sys

import jax
import numpy as np

import jdtfl
from benchmarks.game import sweep
from benchmarks.timing import print_machine, race, report
from jdtfl.system.installation import shipped_folder
from tests.game import ipopt
from tests.game.hard_cells import OPTIONS, compare_with_ipopt, hard_cells, many_like, solve_in

CELLS, IPOPT_CELLS = 2**17, 100
OPTIMAL = jdtfl.Settings(solver="optimal")
FIELDS = ("feasible", "objective", "power_w", "freq_hz", "twin_ratio", "band_share", "gap_j")
WEIGHTS, BITS, SUBCHANNEL, COUPLING = OPTIONS

# Each problem's settings, and what its cells have.
PROBLEMS = {
    "energy": ({}, ()),
    "weighted": ({}, (WEIGHTS,)),
    "latency": ({"energy_weight": 0, "latency_weight": 1}, ()),
    "fdma": ({"scheme": "fdma"}, ()),
    "subchannels": ({"subchannels": 2}, (SUBCHANNEL,)),
    "sizes": ({}, (BITS,)),
    "coupling": ({}, (COUPLING,)),
    "weighted_oma": ({"scheme": "oma"}, (WEIGHTS, BITS)),
    "weighted_fdma": ({"scheme": "fdma", "timing": "common"}, (WEIGHTS, BITS, COUPLING)),
    "weighted_tdma": ({"scheme": "tdma", "timing": "common"}, (WEIGHTS, BITS)),
    "everything": ({"subchannels": 2, "timing": "common"}, OPTIONS),
}


def _typical(values, options):
    """Default cells with these options: equal weights, 0.5 to 2 Mbit, and four antennas."""
    settings, rng = OPTIMAL.replace(**values), np.random.default_rng(0)
    settings = settings.replace(latency_weight=1) if WEIGHTS in options else settings
    antennas = runpy.run_path(shipped_folder("docs/examples") / "my_antennas.py")["maximum_ratio"]
    drawing = settings.replace(fading=antennas if COUPLING in options else "rayleigh")
    drawn = jax.vmap(jdtfl.draw, (0, None))(jax.random.split(jax.random.key(0), CELLS), drawing)
    names = ["gain", "samples"] + [COUPLING] * (COUPLING in options)
    columns = {name: np.asarray(getattr(drawn, name)) for name in names}
    if BITS in options:
        columns[BITS] = rng.uniform(0.5e6, 2e6, drawn.gain.shape).astype(np.float32)
    # Feasible cells only: IPOPT is slow to prove infeasibility, which here costs nothing.
    keep = jdtfl.solve_many(jdtfl.Cell(**columns), settings, FIELDS).feasible
    return {name: column[keep] for name, column in columns.items()}, settings


def _speed_of(name):
    columns, settings = _typical(*PROBLEMS[name])
    cases = [{name: column[n] for name, column in columns.items()} for n in range(IPOPT_CELLS)]
    exact = np.array([ipopt.optimum(case, settings).objective for case in cases])
    # IPOPT gets the loosest tolerance that meets the accuracy asked of each precision.
    for precision, accuracy in (("float32", 1e-3), ("float64", 1e-6)):
        for tolerance in 10.0 ** -np.arange(2, 11):
            calls = [ipopt.prepare(case, settings, tolerance)[0] for case in cases]
            if (
                error := np.abs([float(call()["f"]) for call in calls] / exact - 1).max()
            ) < accuracy:
                break
        cells = jdtfl.Cell(**{name: own.astype(precision) for name, own in columns.items()})
        runs = {
            "ours": lambda cells=cells: jdtfl.solve_many(cells, settings, FIELDS),
            "ipopt": lambda calls=calls: len([call() for call in calls]),
        }
        seconds, results = race(runs, repeats=3)
        own_error = np.abs(results["ours"].objective[:IPOPT_CELLS] / exact - 1).max()
        assert own_error < accuracy
        what = f"{name}, {precision} ({own_error:.0e}) / IPOPT ({error:.0e})"
        rates = len(cells.gain) / seconds["ours"], IPOPT_CELLS / seconds["ipopt"]
        report(what, *rates, "cells/s", 500)


def speed(*names):
    print("With the worst relative errors:")
    for name in names or PROBLEMS:
        _speed_of(name)


def growth():
    print("\n  N   ns a client (8 MHz, so that large cells are feasible)")
    for clients in (2, 5, 16, 32):
        settings, trials = (
            {"solver": "optimal", "selected": clients, "bandwidth_hz": 8e6},
            2**20 // clients,
        )
        seconds, _ = race({"warm": lambda s=settings, t=trials: sweep(s, t).rows}, repeats=1)
        print(f"{clients:3}{seconds['warm'] / trials / clients * 1e9:14.0f}")


def _combinations():
    """N, count, settings and options: each option alone, and all on every uplink and timing."""
    for values, options in PROBLEMS.values():
        yield 5, 240, values, options
    yield from ((clients, 200, {}, ()) for clients in (1, 16, 32))
    yield 2, 240, {"scheme": "no_twin"}, ()
    yield 8, 240, {"scheme": "oma"}, ()
    for values in ({"timing": "common"}, {"scheme": "tdma"}, {"sic_residual": 1e-3}):
        yield 5, 240, values, ()
    for timing in ("per_client", "common"):
        for clients, scheme in enumerate(("no_twin", "oma", "tdma", "fdma"), start=3):
            yield clients, 120, {"scheme": scheme, "timing": timing}, (WEIGHTS, BITS, COUPLING)
        hybrid = {"subchannels": 3, "timing": timing}
        yield 7, 120, hybrid | {"sic_residual": 1e-3}, (WEIGHTS, BITS)
        yield 16, 80, hybrid, (WEIGHTS, BITS)
    yield 1, 120, {"scheme": "fdma"}, (WEIGHTS,)
    yield 32, 80, {"scheme": "fdma"}, (WEIGHTS, BITS)
    yield 16, 80, {}, (WEIGHTS, COUPLING)


def accuracy(*names):
    found, cells = [], 0
    chosen = [(5, 240, *PROBLEMS[name]) for name in names] or _combinations()
    for clients, count, values, options in chosen:
        cases = hard_cells(2, count, clients, OPTIMAL.replace(**values), options)
        found.append(compare_with_ipopt(cases))
        cells += count
        jax.clear_caches()
    print(f"\nThe worst of {cells:,} hard cells of {len(found)} kinds against IPOPT, and counts:")
    for precision in ("float64", "float32"):
        for name in found[0][precision]:
            combine = sum if name in ("feasible", "disagreements", "nan") else max
            print(f"  {precision} {name:20}{combine(each[precision][name] for each in found):.4g}")


def million(*names):
    print("\nOf 1,000,000 hard cells each: NaN in either precision; unsolved in float64 and in")
    print("float32; verdicts that differ; float32's errors above 1e-3, its worst, and its worst")
    print("beyond the certificate")
    for name in names or PROBLEMS:
        values, options = PROBLEMS[name]
        counts, error, beyond = collections.Counter(), 0, 0
        for batch in many_like(hard_cells(3, 2000, 5, OPTIMAL.replace(**values), options), 500):
            exact, rough = (solve_in(dtype, *batch) for dtype in (np.float64, np.float32))
            unsolved = [each.status == jdtfl.Status.NOT_CONVERGED for each in (exact, rough)]
            counts.update(
                nan=sum(np.isnan(field).sum() for field in (*exact, *rough)),
                exact=unsolved[0].sum(),
                rough=unsolved[1].sum(),
                differ=((exact.feasible != rough.feasible) & ~np.any(unsolved, 0)).sum(),
            )
            both = exact.feasible & rough.feasible
            above = rough.objective[both] / exact.objective[both] - 1
            counts.update(far=(np.abs(above) > 1e-3).sum())
            error = max(error, np.abs(above).max())
            beyond = max(beyond, (above - rough.gap_j[both] / exact.objective[both]).max())
        print(f"  {name:16}{''.join(f'{n:8}' for n in counts.values())}{error:10.1e}{beyond:10.1e}")
        jax.clear_caches()


if __name__ == "__main__":
    print_machine()
    logging.getLogger("jdtfl").setLevel(logging.ERROR)  # notes on options that meet on purpose
    for part in sys.argv[1:] or ("speed", "growth", "accuracy", "million"):
        name, *problems = part.split(":")
        globals()[name](*problems)
