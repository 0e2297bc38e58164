"""Timing rivals side by side, so that a busy moment of the machine hits them all."""

import atexit
import platform
import time
from pathlib import Path

import jax
import numpy as np

from jdtfl.engine.devices import describe_devices


def _cpu_ticks():
    """Ticks that a virtual machine's host took away, and all ticks."""
    stat = Path("/proc/stat")
    ticks = list(map(int, stat.read_text().split()[1:9])) if stat.exists() else [0] * 8
    return np.array([ticks[7], sum(ticks)])


def _print_stolen(before):
    stolen, total = _cpu_ticks() - before
    print(f"\nThe host took {stolen / max(total, 1):.0%} of the CPU time during this run")


def print_machine():
    atexit.register(_print_stolen, _cpu_ticks())
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    cpu = names[0].partition(": ")[2] if names else platform.processor()
    print(f"{describe_devices()} ({cpu}); JAX {jax.__version__}, NumPy {np.__version__}\n")


def race(runs, repeats=7):
    """Each function's least time in seconds after a warm-up, and its result. They take turns."""
    results = {name: jax.block_until_ready(run()) for name, run in runs.items()}
    seconds = dict.fromkeys(runs, np.inf)
    for _ in range(repeats):
        for name, run in runs.items():
            seconds[name] = min(seconds[name], timed(run)[0])
    return seconds, results


def timed(run):
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def _verdict(target, is_met):
    return "" if target is None else f"  (target {target:,}×: {'met' if is_met else 'MISSED'})"


def report(what, ours, theirs, unit, target=None):
    """Of two rates."""
    verdict = _verdict(target, target and ours >= target * theirs)
    print(
        f"{what:52}{ours:>13,.0f} against {theirs:>11,.0f} {unit}: {ours / theirs:8,.1f}×{verdict}"
    )


def report_time(what, ours, theirs, unit, target=None):
    ratio, verdict = ours / theirs, _verdict(target, target and ours <= target * theirs)
    print(
        f"{what:52}{ours:>13,.2f} against {theirs:>11,.2f} {unit}: {ratio:8,.2f}× the time{verdict}"
    )
