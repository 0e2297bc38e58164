"""One row of the benchmark: how it is timed, and how two devices' answers are compared."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.system.threads import for_each_in_threads

_LEAST_S, _REPEATS = 0.5, 3
# Rounding may tip a cell on the border, or swap two clients of nearly equal gain.
_MOST_DIFFERING_SHARE = 1e-3
_USUAL_TOLERANCE = 1e-3
_TOLERANCES = {
    # By default, accelerators multiply a network's matrices at reduced precision.
    "loss": 0.05,
    "loss_mean": 0.05,
    # The CPU's long sweep is shorter, and this is six of its standard errors.
    "long_outage": 2e-3,
}


class Measured(NamedTuple):
    work: str
    seconds: float  # for each item
    answers: dict[str, list[float]]
    unit: str | None = None  # of the items; None if there is only the one
    first_s: float | None = None  # the first call, with its compiling
    bandwidth_share: float | None = None  # of the device's memory
    failure: str | None = None  # of a check that needs no other device


def stopwatch(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that `call` takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def seconds_a_call(calls: Sequence[Callable[[], Any]]) -> float:
    """Return the median time for one call, while each of `calls` repeats on a thread of its own."""

    def repeated(times: int) -> float:
        def repeat(call: Callable[[], Any]) -> None:
            for _ in range(times):
                jax.block_until_ready(call())

        return stopwatch(lambda: for_each_in_threads(repeat, calls, len(calls)))[0]

    times = 1
    while (took_s := repeated(times)) < _LEAST_S:
        times *= 2
    samples_s = [took_s, *(repeated(times) for _ in range(_REPEATS - 1))]
    return float(np.median(samples_s)) / times / len(calls)


def disagreements(found: dict[str, list[float]], expected: dict[str, list[float]]) -> list[str]:
    """Return the answers that differ by more than rounding explains."""
    differing = []
    for name, values in found.items():
        tolerance = _TOLERANCES.get(name, _USUAL_TOLERANCE)
        wrong = ~np.isclose(values, expected[name], rtol=tolerance, atol=0)
        if wrong.mean() > _MOST_DIFFERING_SHARE:
            differing.append(name + f" in {wrong.mean():.1%}" * (len(values) > 1))
    return differing
