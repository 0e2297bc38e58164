"""The optimal solver against IPOPT: python -m benchmarks.optimal [speed] [growth] [accuracy]"""

import sys

import numpy as np

import jdtfl
from benchmarks.game import draw, sweep
from benchmarks.timing import print_machine, race, report
from tests.game import ipopt
from tests.game.hard_cells import compare_with_ipopt, hard_cells

CELLS, IPOPT_CELLS = 2**17, 200
OPTIMAL = jdtfl.Settings(solver="optimal")
FIELDS = ("feasible", "energy_j", "power_w", "freq_hz", "twin_ratio", "gap_j")


def speed():
    drawn = draw(CELLS, OPTIMAL)
    # Feasible cells only: IPOPT is slow to prove infeasibility, which here costs nothing.
    keep = jdtfl.solve_many(drawn, OPTIMAL, FIELDS).feasible
    gain, samples = drawn.gain[keep], drawn.samples[keep]
    cases = [{"gain": gain[n], "samples": samples[n]} for n in range(IPOPT_CELLS)]
    exact = np.array([ipopt.optimum(case, OPTIMAL).energy_j for case in cases])
    # IPOPT gets the loosest tolerance that meets the accuracy asked of each precision.
    for precision, accuracy in (("float32", 1e-3), ("float64", 1e-6)):
        for tolerance in 10.0 ** -np.arange(2, 11):
            calls = [ipopt.prepare(case, OPTIMAL, tolerance)[0] for case in cases]
            if (
                error := np.abs([float(call()["f"]) for call in calls] / exact - 1).max()
            ) < accuracy:
                break
        cells = jdtfl.Cell(gain.astype(precision), samples.astype(precision))
        runs = {
            "ours": lambda cells=cells: jdtfl.solve_many(cells, OPTIMAL, FIELDS),
            "ipopt": lambda calls=calls: len([call() for call in calls]),
        }
        seconds, results = race(runs, repeats=3)
        own_error = np.abs(results["ours"].energy_j[:IPOPT_CELLS] / exact - 1).max()
        assert own_error < accuracy
        what = f"{precision} (error {own_error:.0e}) / IPOPT (error {error:.0e})"
        report(what, len(gain) / seconds["ours"], IPOPT_CELLS / seconds["ipopt"], "cells/s", 500)


def growth():
    print("\n  N   ns a client (8 MHz, so that large cells are feasible)")
    for clients in (2, 5, 16, 32):
        settings, trials = (
            {"solver": "optimal", "selected": clients, "bandwidth_hz": 8e6},
            2**20 // clients,
        )
        seconds, _ = race({"warm": lambda s=settings, t=trials: sweep(s, t).rows}, repeats=1)
        print(f"{clients:3}{seconds['warm'] / trials / clients * 1e9:14.0f}")


def accuracy():
    found = []
    for clients, count, values in (
        (1, 240, {}),
        (2, 240, {"scheme": "no_twin"}),
        (5, 720, {}),
        (5, 240, {"timing": "common"}),
        (8, 240, {"scheme": "oma"}),
        (16, 200, {}),
        (32, 200, {}),
        (5, 160, {"scheme": "tdma"}),
        (5, 160, {"sic_residual": 1e-3}),
    ):
        found.append(compare_with_ipopt(hard_cells(2, count, clients, OPTIMAL.replace(**values))))
    print("\nThe worst of 2,400 hard cells against IPOPT, and counts:")
    for precision in ("float64", "float32"):
        for name in found[0][precision]:
            combine = sum if name in ("feasible", "disagreements", "nan") else max
            print(f"  {precision} {name:20}{combine(each[precision][name] for each in found):.4g}")
        unsolved = sweep({"solver": "optimal", "precision": precision}, 10**6).rows[0]["unsolved"]
        print(f"  {precision}: {unsolved} of 1,000,000 default cells did not converge")


if __name__ == "__main__":
    print_machine()
    for name in sys.argv[1:] or ("speed", "growth", "accuracy"):
        globals()[name]()
