"""The solvers and the sweep against NumPy: python -m benchmarks.game"""

import tempfile

import jax
import numpy as np

import jdtfl
from benchmarks import numpy_peer
from benchmarks.timing import print_machine, race, report, timed

CELLS, LOOP_CELLS, TRIALS = 2**20, 200, 2**23
FIELDS = ("feasible", "energy_j", "latency_s", "power_w", "freq_hz", "server_share")


def draw(count, settings):
    keys = jax.random.split(jax.random.key(0), count)
    cells = jax.vmap(jdtfl.draw, (0, None))(keys, settings)
    return jdtfl.Cell(np.asarray(cells.gain), np.asarray(cells.samples))


def sweep(settings, trials):
    """All of a sweep but its figures: checking, drawing, solving, reducing and storing."""
    with tempfile.TemporaryDirectory() as out:
        return jdtfl.run_grid(
            {"set": settings}, trials=trials, out=out, progress=False, figures=False
        )


def check_equal(ours, theirs):
    count = len(theirs["feasible"])
    both = ours.feasible[:count] & theirs["feasible"]
    assert (ours.feasible[:count] != theirs["feasible"]).mean() < 2e-5
    for name in FIELDS[1:]:
        # float32 may decide a cell on the border between the two starts either way.
        assert (
            np.isclose(
                getattr(ours, name)[:count][both], theirs[name][both], rtol=1e-3, atol=0
            ).mean()
            > 1 - 1e-5
        )


def solvers():
    cells = draw(CELLS, jdtfl.Settings())
    plain = jax.jit(
        jax.vmap(lambda c, s: [getattr(jdtfl.solve(c, s), name) for name in FIELDS], (0, None))
    )
    for solver, target in (("dinkelbach", 5), ("closed_form", 8)):
        s = jdtfl.Settings(solver=solver)
        runs = {
            "ours": lambda s=s: jdtfl.solve_many(cells, s, FIELDS),
            "vmap": lambda s=s: plain(cells, s),
            "numpy": lambda s=s: numpy_peer.solve(cells.gain, cells.samples, s),
            "loop": lambda s=s: numpy_peer.solve(
                cells.gain[:LOOP_CELLS], cells.samples[:LOOP_CELLS], s, 1
            ),
        }
        seconds, results = race(runs)
        check_equal(results["ours"], results["numpy"])
        check_equal(results["ours"], results["loop"])
        ours, numpy = CELLS / seconds["ours"], CELLS / seconds["numpy"]
        report(f"{solver}, solve_many / vectorised NumPy", ours, numpy, "cells/s", target)
        report(
            f"{solver}, one plain vmap / vectorised NumPy",
            CELLS / seconds["vmap"],
            numpy,
            "cells/s",
        )
        if solver == "dinkelbach":
            report(
                f"{solver}, solve_many / NumPy loop over cells",
                ours,
                LOOP_CELLS / seconds["loop"],
                "cells/s",
                2000,
            )


def sweeps():
    for solver in ("dinkelbach", "closed_form"):
        runs = {
            "ours": lambda solver=solver: sweep({"solver": solver}, 4 * TRIALS).rows[0],
            "numpy": lambda solver=solver: numpy_peer.sweep(
                TRIALS // 4, jdtfl.Settings(solver=solver)
            ),
        }
        seconds, results = race(runs, repeats=3)
        # NumPy draws from its own fastest generator, so the two agree within sampling error.
        (outage, means, deviations), row = results["numpy"], results["ours"]
        ours = [row[f"{name}_mean"] for name in ("energy_j", "latency_s", "cost")]
        assert abs(row["outage"] - outage) < 6 * (outage / (TRIALS // 4)) ** 0.5
        assert (abs(ours - means) < 6 * deviations / (TRIALS // 4) ** 0.5).all()
        report(
            f"{solver}, whole sweep / vectorised NumPy",
            4 * TRIALS / seconds["ours"],
            TRIALS // 4 / seconds["numpy"],
            "cells/s",
            5,
        )


def growth():
    print("\nsolver        N   first call s   ns a client")
    for solver in ("closed_form", "dinkelbach"):
        for clients in (2, 5, 16, 64):
            settings, trials = {"solver": solver, "selected": clients}, 2**24 // clients
            first_s, _ = timed(lambda s=settings: sweep(s, 8192).rows)
            seconds, _ = race({"warm": lambda s=settings, t=trials: sweep(s, t).rows}, repeats=2)
            client_ns = seconds["warm"] / trials / clients * 1e9
            print(f"{solver:12}{clients:3}{first_s:15.1f}{client_ns:14.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache:
        jax.config.update("jax_compilation_cache_dir", empty_cache)
        print_machine()
        growth()
        print()
        solvers()
        sweeps()
