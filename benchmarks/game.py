"""The solvers and the sweep against NumPy and C: python -m benchmarks.game [PART ...]

`limit` needs Linux and gcc.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jdtfl
from benchmarks import numpy_peer
from benchmarks.timing import print_machine, race, report, report_time, timed

CELLS, FEWER_CELLS, LOOP_CELLS, TRIALS = 2**20, 2**16, 200, 2**23
FIELDS = ("feasible", "energy_j", "latency_s", "power_w", "freq_hz", "server_share")
GCC = "gcc -O3 -march=native -mprefer-vector-width=512 -ffast-math"
LIMIT_TRIALS = 2**24


def draw(count, settings):
    keys = jax.random.split(jax.random.key(0), count)
    cells = jax.vmap(jdtfl.draw, (0, None))(keys, settings)
    return jdtfl.Cell(np.asarray(cells.gain), np.asarray(cells.samples))


def sweep(settings, trials, axes=()):
    """All of a sweep but its figures: checking, drawing, solving, reducing and storing."""
    with tempfile.TemporaryDirectory() as out:
        return jdtfl.run_grid(
            {"set": settings, "axes": dict(axes)},
            trials=trials,
            out=out,
            progress=False,
            figures=False,
        )


def sweep_rows(*arguments):
    return sweep(*arguments).rows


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


def against_c():
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "limit"), Path(__file__).with_name("limit.c")
        subprocess.run([*GCC.split(), source, "-o", program, "-lmvec", "-lm"], check=True)
        runs = {
            "ours": lambda: sweep({"solver": "closed_form"}, LIMIT_TRIALS).rows[0],
            "c": lambda: subprocess.check_output(program).split(),
        }
        seconds, results = race(runs)
    # They make their fading from the same bits in two ways, so agree within sampling error.
    for name, theirs in (("outage", results["c"][1]), ("cost", results["c"][3])):
        low, high = results["ours"][f"{name}_low"], results["ours"][f"{name}_high"]
        assert abs((low + high) / 2 - float(theirs)) < 2 * (high - low)
    cell_ns = (seconds[name] / LIMIT_TRIALS * 1e9 for name in runs)
    report_time("closed_form, whole sweep on one core / C", *cell_ns, "ns a cell", 1.2)


def limit():
    core = min(os.sched_getaffinity(0))
    code = (
        f"import os; os.sched_setaffinity(0, [{core}]); import benchmarks.game as g; g.against_c()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def solvers():
    cells = draw(CELLS, jdtfl.Settings())
    fewer = jax.tree.map(lambda array: array[:FEWER_CELLS], cells)
    plain = jax.jit(jax.vmap(jdtfl.solve, (0, None)))

    @jax.jit
    def peers_fields(cells, settings):
        allocations = jax.vmap(jdtfl.solve, (0, None))(cells, settings)
        return [getattr(allocations, name) for name in FIELDS]

    for solver, many_target, vmap_target in (("dinkelbach", None, 6), ("closed_form", 8, 4)):
        s = jdtfl.Settings(solver=solver)
        runs = {
            "solve_many": functools.partial(jdtfl.solve_many, cells, s, FIELDS),
            "plain vmap": functools.partial(peers_fields, cells, s),
            "plain vmap with all fields": functools.partial(plain, cells, s),
            "numpy": functools.partial(numpy_peer.solve, cells.gain, cells.samples, s),
            "loop": lambda s=s: numpy_peer.solve(
                cells.gain[:LOOP_CELLS], cells.samples[:LOOP_CELLS], s, 1
            ),
        }
        seconds, results = race(runs, repeats=15)
        check_equal(results["solve_many"], results["numpy"])
        check_equal(results["solve_many"], results["loop"])
        check_equal(jax.device_get(results["plain vmap with all fields"]), results["numpy"])
        rates = {name: CELLS / seconds[name] for name in runs}
        for name, target in zip(runs, (many_target, vmap_target, vmap_target), strict=False):
            report(f"{solver}, {name} / NumPy", rates[name], rates["numpy"], "cells/s", target)
        loop_rate = LOOP_CELLS / seconds["loop"]
        report(f"{solver}, solve_many / NumPy loop", rates["solve_many"], loop_rate, "cells/s")
        runs = {f: functools.partial(f, fewer, s) for f in (jdtfl.solve_many, plain)}
        times_ms = (1e3 * each for each in race(runs, repeats=100)[0].values())
        report_time(f"{solver}, 65,536 cells, solve_many / plain vmap", *times_ms, "ms", 1)


def sweeps():
    for solver, target in (("dinkelbach", 10), ("closed_form", None)):
        runs = {
            "ours": lambda solver=solver: sweep({"solver": solver}, 4 * TRIALS).rows[0],
            "numpy": lambda solver=solver: numpy_peer.sweep(
                TRIALS // 4, jdtfl.Settings(solver=solver)
            ),
        }
        seconds, results = race(runs, repeats=4)
        # NumPy draws from its own fastest generator, so the two agree within sampling error.
        (outage, means, deviations), row = results["numpy"], results["ours"]
        ours = [row[f"{name}_mean"] for name in ("energy_j", "latency_s", "cost")]
        assert abs(row["outage"] - outage) < 6 * (outage / (TRIALS // 4)) ** 0.5
        assert (abs(ours - means) < 6 * deviations / (TRIALS // 4) ** 0.5).all()
        rates = 4 * TRIALS / seconds["ours"], TRIALS // 4 / seconds["numpy"]
        report(f"{solver}, whole sweep / NumPy", *rates, "cells/s", target)


def sharing():
    """A point alone has more trials, so that it keeps all cores as busy as the grid does."""
    axes = {"model_bits": [5e5, 1e6, 2e6, 4e6], "scheme": ["proposed", "no_twin", "oma"]}
    trials, lone_trials = 2**20, 3 * 2**22
    for solver in ("dinkelbach", "closed_form"):
        runs = {
            scheme: functools.partial(sweep_rows, {"solver": solver, "scheme": scheme}, lone_trials)
            for scheme in axes["scheme"]
        }
        runs["grid"] = functools.partial(sweep_rows, {"solver": solver}, trials, axes)
        seconds, results = race(runs, repeats=3)
        (alone,) = sweep({"solver": solver, "scheme": "oma"}, trials).rows
        (shared,) = (row for row in results["grid"] if row["point"] == alone["point"])
        assert abs(shared["cost_vs_proposed_mean"] / alone["cost_vs_proposed_mean"] - 1) < 1e-5
        shared_ns = seconds["grid"] / len(results["grid"]) / trials * 1e9
        lone_ns = [seconds[scheme] / lone_trials * 1e9 for scheme in axes["scheme"]]
        what = f"{solver}, a point of 4 × 3 /"
        report_time(f"{what} each scheme alone", shared_ns, np.mean(lone_ns), "ns a cell", 0.7)
        report_time(f"{what} proposed alone", shared_ns, lone_ns[0], "ns a cell")


def growth():
    print("solver        N   first call s   ns a client")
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
        for name in sys.argv[1:] or ("growth", "limit", "solvers", "sweeps", "sharing"):
            globals()[name]()
            print(flush=True)
