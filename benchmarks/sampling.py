"""Sobol and rare sampling: python -m benchmarks.sampling [speed] [sobol] [rare] [precision]"""

import functools
import math
import sys
import tempfile

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jdtfl
from benchmarks.repeats import Repeats
from benchmarks.timing import print_machine, race, report_time, timed
from jdtfl.cost.intervals import estimate_of
from jdtfl.cost.sampling import SAMPLINGS
from jdtfl.engine.stats import Moments, interval_in

TRIALS, REPEATS = 2**17, 32
CLOSED_FORM = {"solver": "closed_form"}
MOST_TRIALS = 2**28


def sweep(sampling, settings, trials, **more):
    grid = {"sampling": sampling, "set": settings, "trials": trials}
    with tempfile.TemporaryDirectory() as out:
        return jdtfl.run_grid(grid, out=out, progress=False, figures=False, **more).rows[0]


def described(settings):
    shown = (f"{name} = {getattr(value, '__name__', value)}" for name, value in settings.items())
    return ", ".join(shown) or "the defaults"


def speed():
    print("A cell's time, against random sampling")
    quick = ({}, {"selected": 1}, {"fading": "rician"}, {"shadowing_db": 8})
    for settings in ({}, *(CLOSED_FORM | changes for changes in quick), {"selected": 20}):
        trials = 2**24 // settings.get("selected", 5)
        runs = {name: functools.partial(sweep, name, settings, trials) for name in SAMPLINGS}
        ns = {name: 1e9 * seconds / trials for name, seconds in race(runs, repeats=31)[0].items()}
        for name, target in (("sobol", 1.3), ("rare", None)):
            report_time(f"{name}: {described(settings)}", ns[name], ns["random"], "ns", target)


def sobol():
    print(f"\nThe random trials that a Sobol trial is worth, at {TRIALS:,} trials")
    cases = [{"selected": n} for n in (1, 2, 3, 4, 5, 10, 20)]
    cases += [{"scheme": "oma"}, {"radius_m": 250}, {"radius_m": 100}, {"shadowing_db": 8}]
    for changes in [*cases, {"fading": "rician"}, {"fading": "nakagami"}]:
        settings = CLOSED_FORM | changes
        point = Repeats("sobol", settings)
        repeats = [point.tallies(repeat, TRIALS) for repeat in range(REPEATS)]
        outage, energy = (
            np.array([estimate_of(own, name)[:2] for own in repeats])
            for name in ("outage", "energy_j")
        )
        (random,) = Repeats("random", settings).tallies(0, 8 * TRIALS)
        chance, spread = (
            outage[:, 0].mean(),
            Moments.pooled([random["moments"]["energy_j"]]).estimate(),
        )
        gains = (
            chance * (1 - chance) / TRIALS / np.mean(outage[:, 1] ** 2),
            8 * spread.error**2 / np.mean(energy[:, 1] ** 2),
        )
        worth = "{:.1f}×, energy {:.1f}×".format(*gains)
        print(f"{described(changes):24}outage of {chance:.2g}: {worth}")


def half_speed(key, cell, settings):
    """A user's scheme: full power, half the greatest frequency, and no twin."""
    ones = jnp.ones_like(cell.gain)
    return settings.power_max_w * ones, settings.freq_max_hz / 2 * ones, 0 * ones


def with_outage(outage, settings):
    """The settings with that noise which gives this outage."""

    def excess(noise):
        point = Repeats("rare", settings | {"noise_dbm_per_hz": noise})
        row = point.row(point.tallies(0, 2**15))
        return math.log(max(row["outage"], 1e-30) / outage)

    return settings | {"noise_dbm_per_hz": optimize.brentq(excess, -220, -80, xtol=0.002)}


def report_rare(changes):
    settings = CLOSED_FORM | {"radius_m": 50, "power_min_w": 0} | changes
    point = Repeats("rare", with_outage(1e-7, settings))
    repeats = 8 if changes.get("nakagami_m", 2) != 2 else REPEATS  # those cells are slow
    rows = [point.row(point.tallies(repeat, TRIALS)) for repeat in range(1, repeats + 1)]
    outages = np.array([row["outage"] for row in rows])
    down, up = (
        np.median([np.divide(interval_in(r, "outage")[1:], r["outage"]) for r in rows], 0) - 1
    )
    print(
        f"{described(changes):42} {outages.mean():.1e}: stated {down:+.1%} to {up:+.1%}, "
        f"seen ±{1.96 * outages.std(ddof=1) / outages.mean():.1%}"
    )


def rare():
    print(f"\nAn outage near 1e-7 from {TRIALS:,} trials")
    cases = [{}, {"selected": 1}, {"selected": 20}, {"shadowing_db": 8}]
    cases += [{"scheme": name} for name in ("no_twin", "oma", "tdma", half_speed)]
    cases += [{"fading": "rician", "rician_k": k} for k in (3, 10, 30, 100)]
    cases += [{"fading": "nakagami", "nakagami_m": m} for m in (2, 10)]
    cases += [{"fading": "nakagami", "nakagami_m": 0.5, "power_max_w": 1000, "radius_m": 20}]
    cases += [{"fading": "none", "shadowing_db": 8}, {"fading": "none"}]
    for changes in cases:
        report_rare(changes)


def time_to(share, metric, sampling, settings):
    """In seconds, once compiled. Beyond `MOST_TRIALS` it is worked out, and marked with ≈."""
    stop = {"metric": metric, "relative_width": 2 * share}
    sweep(sampling, settings, 2**22)
    seconds, row = timed(lambda: sweep(sampling, settings, MOST_TRIALS, stop=stop))
    if row["stop_reason"] != "trials":
        again = min(timed(lambda: sweep(sampling, settings, MOST_TRIALS, stop=stop))[0], seconds)
        return f"{again:.2g}"
    if sampling == "random" and metric == "outage":
        chance = sweep("rare", settings, 2**20)["outage"]
        return f"≈ {seconds * (1.96 / share) ** 2 / chance / MOST_TRIALS:,.0f}"
    return f"> {seconds:.0f}"


def precision():
    print(f"\n{'Seconds to a precision':42}" + "".join(f"{name:>10}" for name in SAMPLINGS))
    goals = {
        "energy to ±0.05%": (5e-4, "energy_j", {}),
        "an outage of 0.12 to ±0.1%": (1e-3, "outage", {}),
    }
    for outage, share in ((1e-2, 0.005), (1e-3, 0.01), (1e-5, 0.05), (1e-7, 0.05)):
        settings = with_outage(outage, {"radius_m": 50, "power_min_w": 0})
        goals[f"an outage of {outage:g} to ±{100 * share:g}%"] = share, "outage", settings
    for goal, (share, metric, settings) in goals.items():
        times = (time_to(share, metric, sampling, settings) for sampling in SAMPLINGS)
        print(f"{goal:42}" + "".join(f"{seconds:>10}" for seconds in times))


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ("speed", "sobol", "rare", "precision"):
        globals()[part]()
