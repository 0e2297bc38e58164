"""One row of the benchmark: how it is timed, and how two devices' answers are compared."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.system.threads import for_each_in_threads

_MIN_SAMPLE_S, _REPEATS = 0.5, 3
# Rounding may tip a cell on the border, or swap two clients of nearly equal gain.
_MAX_DIFFERING_SHARE = 1e-3
_DEFAULT_TOLERANCE = 1e-3
_TOLERANCES = {
    # By default, accelerators multiply a network's matrices at reduced precision.
    "loss": 0.05,
    "loss_mean": 0.05,
    # The CPU's long sweep is shorter, and this is six of its standard errors.
    "long_outage": 2e-3,
}


class Measurement(NamedTuple):
    """One row of the benchmark.

    Attributes:
        work: What was timed.
        seconds: The time for each item.
        answers: Results by name, to compare with those of another device.
        unit: What the items are, or None if the work is a single item.
        first_s: The time of the first call, which includes compilation.
        bandwidth_share: The share of the device's memory bandwidth that the work uses.
        failure: What went wrong in a check that needs no second device, if anything did.
    """

    work: str
    seconds: float
    answers: dict[str, list[float]]
    unit: str | None = None
    first_s: float | None = None
    bandwidth_share: float | None = None
    failure: str | None = None


def stopwatch(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that `call` takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def seconds_per_call(calls: Sequence[Callable[[], Any]]) -> float:
    """Return the median time for one call, while each of `calls` repeats on a thread of its own."""

    def repeated(times: int) -> float:
        def repeat(call: Callable[[], Any]) -> None:
            for _ in range(times):
                jax.block_until_ready(call())

        return stopwatch(lambda: for_each_in_threads(repeat, calls, len(calls)))[0]

    times = 1
    while (took_s := repeated(times)) < _MIN_SAMPLE_S:
        times *= 2
    samples_s = [took_s, *(repeated(times) for _ in range(_REPEATS - 1))]
    return float(np.median(samples_s)) / times / len(calls)


def disagreements(found: dict[str, list[float]], expected: dict[str, list[float]]) -> list[str]:
    """Return the answers that differ by more than rounding explains."""
    differing = []
    for name, values in found.items():
        tolerance = _TOLERANCES.get(name, _DEFAULT_TOLERANCE)
        wrong = ~np.isclose(values, expected[name], rtol=tolerance, atol=0)
        if wrong.mean() > _MAX_DIFFERING_SHARE:
            differing.append(f"{name} in {wrong.mean():.1%}" if len(values) > 1 else name)
    return differing
