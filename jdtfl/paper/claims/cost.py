"""The claims on cost, in Fig. 9. Each effect is over the cells that all its terms serve."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdtfl.engine.interval_warnings import FEW_VALUES, warnings_in
from jdtfl.engine.stats import interval_in
from jdtfl.paper.evidence import CostEvidence
from jdtfl.paper.verdicts import Check, claim, mean_check

# A change of cost below this is "slight", and one above it "marked".
MARKED_PERCENT = 5
# Ten times the gap that the optimal solver aims for in float32.
OPTIMAL_WITHIN_PERCENT = 0.1

_COST_UNIT = "s + J"
_POINT_LABELS = {
    "model_bits": ("d = {:g} Mbit", 1e6),
    "selected": ("N = {:g}", 1),
    "bandwidth_hz": ("B = {:g} MHz", 1e6),
}


def _point_label(axis: str, value: float) -> str:
    pattern, unit = _POINT_LABELS[axis]
    return pattern.format(value / unit)


def _check(costs: CostEvidence, label: str, unit: str, cells: np.ndarray, **bounds: Any) -> Check:
    """Check a mean over cells, and warn if one extreme cell that was missed could move it."""
    check = mean_check(label, unit, cells, **bounds)
    bound = costs.bound if unit == _COST_UNIT else 100 * costs.bound / costs.mean_cost
    is_sensitive = bound > check.samples * check.effect.half / 2
    return check._replace(warning=FEW_VALUES) if is_sensitive else check


def _steps(costs: CostEvidence, axis: str, **bounds: float) -> Iterator[Check]:
    """Check each scheme's change of cost from one value of `axis` to the next."""
    curve = costs.along[axis]
    for scheme, cost in curve.cost.items():
        for step, values in enumerate(itertools.pairwise(curve.values)):
            label = (
                f"{scheme}: from {_point_label(axis, values[0])} to {_point_label(axis, values[1])}"
            )
            yield _check(costs, label, _COST_UNIT, cost[step + 1] - cost[step], **bounds)


def _proposed_is_cheapest(costs: CostEvidence, axis: str) -> Iterator[Check]:
    curve = costs.along[axis]
    for rival in ("no_twin", "oma", "random"):
        excess = curve.cost[rival] - curve.cost["proposed"]
        for value, cells in zip(curve.values, excess, strict=True):
            label = f"{rival} − proposed at {_point_label(axis, value)}"
            yield _check(costs, label, _COST_UNIT, cells, above=0)


def _change_percent(cost: np.ndarray, start: int, end: int) -> np.ndarray:
    return 100 * (cost[end] / cost[start] - 1)


@claim("fig9", "Every scheme's cost rises with the model size.")
def cost_rises_with_model_size(costs: CostEvidence) -> Iterator[Check]:
    yield from _steps(costs, "model_bits", above=0)


@claim("fig9", "The proposed scheme is the cheapest at every model size.")
def cheapest_at_every_model_size(costs: CostEvidence) -> Iterator[Check]:
    yield from _proposed_is_cheapest(costs, "model_bits")


@claim("fig9", "The costs of random and OMA rise markedly with N.")
def random_and_oma_rise_with_clients(costs: CostEvidence) -> Iterator[Check]:
    for scheme in ("random", "oma"):
        rise = _change_percent(costs.along["selected"].cost[scheme], 0, -1)
        yield _check(costs, f"{scheme}: rise over all N", "%", rise, above=MARKED_PERCENT)


@claim("fig9", "The costs of proposed and no twin rise with N, but more slowly than those two.")
def noma_rises_slowly_with_clients(costs: CostEvidence) -> Iterator[Check]:
    rise = {scheme: cost[-1] - cost[0] for scheme, cost in costs.along["selected"].cost.items()}
    for slow in ("proposed", "no_twin"):
        yield _check(costs, f"{slow}: rise over all N", _COST_UNIT, rise[slow], above=0)
        for fast in ("random", "oma"):
            label = f"rise over all N: {fast} − {slow}"
            yield _check(costs, label, _COST_UNIT, rise[fast] - rise[slow], above=0)


@claim("fig9", "The proposed scheme is the cheapest at every N.")
def cheapest_at_every_size(costs: CostEvidence) -> Iterator[Check]:
    yield from _proposed_is_cheapest(costs, "selected")


@claim("fig9", "Every scheme's cost falls as the bandwidth grows.")
def cost_falls_with_bandwidth(costs: CostEvidence) -> Iterator[Check]:
    yield from _steps(costs, "bandwidth_hz", below=0)


@claim("fig9", "That fall is fast at first, and then levels off.")
def cost_levels_off_with_bandwidth(costs: CostEvidence) -> Iterator[Check]:
    for scheme, cost in costs.along["bandwidth_hz"].cost.items():
        first, last = -_change_percent(cost, 0, 1), -_change_percent(cost, -2, -1)
        yield _check(costs, f"{scheme}: first doubling's fall − last's", "%", first - last, above=0)
        slight = {"above": -MARKED_PERCENT, "below": MARKED_PERCENT}
        yield _check(costs, f"{scheme}: last doubling's fall", "%", last, **slight)


@claim("fig9", "The proposed scheme is the cheapest at every bandwidth.")
def cheapest_at_every_bandwidth(costs: CostEvidence) -> Iterator[Check]:
    yield from _proposed_is_cheapest(costs, "bandwidth_hz")


@claim("fig9", "Algorithm 2 finds the clients' least energy.")
def algorithm_2_is_optimal(costs: CostEvidence) -> Iterator[Check]:
    for row in costs.against_optimum:
        excess = interval_in(row, "energy_excess", 100)
        label = f"energy above the optimum at {_point_label('bandwidth_hz', row['bandwidth_hz'])}"
        cells, warning = row["paired_baseline"], warnings_in(row).get("energy_excess")
        yield Check(label, "%", excess, cells, below=OPTIMAL_WITHIN_PERCENT, warning=warning)
