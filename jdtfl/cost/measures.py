"""What a cost sweep measures of each trial: its metrics, alone and against other solves.

A metric is a function `(cell, allocation, settings)` that returns a number, or one for each client.
The built-in ones and a user's take the same way from here to the tables.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jdtfl.game.cell import Cell, CellArrays
from jdtfl.game.result import PER_CLIENT_RESULTS, Allocation, zero_fields
from jdtfl.game.schemes import scheme_of
from jdtfl.settings import Settings
from jdtfl.settings.groups import CLIENT_SETTINGS, OBJECTIVE_WEIGHTS
from jdtfl.settings.metrics import Metric, checked_metric_value, mean_over_clients
from jdtfl.settings.schema import DEFAULTS
from jdtfl.settings.tracked_settings import call_metric

# The `STATUS_FIELDS` of one solve, and one number for each metric.
Outcome = dict[str, Array]
Outcomes = tuple[dict[str, Outcome], Array | None]  # By the solve's name, and with the weights.

STATUS_FIELDS = ("feasible", "status", "fell_back")
TOTALS = ("energy_j", "latency_s", "cost")
# A point has each of these only where it can be above 0, so that no other sweep pays for it.
ERRORS = ("packet_error_rate", "mse")
_CELL_FIELDS = ("gain", "samples", *CLIENT_SETTINGS)
CLIENT_FIELDS = (*PER_CLIENT_RESULTS, *_CELL_FIELDS)


def _of_allocation(name: str) -> Callable[..., Array]:
    return lambda cell, allocation, settings: getattr(allocation, name)


def _of_cell(name: str) -> Callable[[Cell, Allocation, Settings], Array]:
    return lambda cell, allocation, settings: cell.per_client(name, settings)


BUILT_IN_METRICS = {
    **{name: _of_allocation(name) for name in (*TOTALS, *ERRORS, *PER_CLIENT_RESULTS)},
    **{name: _of_cell(name) for name in _CELL_FIELDS},
}


class Measure(NamedTuple):
    """What a column of the summary averages. A trial counts where both solves are feasible.

    Attributes:
        metric: The metric.
        against: The solve whose value is subtracted from the point's own, if any.
        is_relative: Whether that difference is a share of the other's value.
    """

    metric: str
    against: str | None = None
    is_relative: bool = False


MEASURES = {
    "energy_j": Measure("energy_j"),
    "latency_s": Measure("latency_s"),
    "cost": Measure("cost"),
    "cost_vs_proposed": Measure("cost", "proposed"),
    "cost_vs_baseline": Measure("cost", "baseline"),
    "energy_j_vs_baseline": Measure("energy_j", "baseline"),
    "energy_excess": Measure("energy_j", "baseline", is_relative=True),
    "objective": Measure("objective"),
    "objective_vs_proposed": Measure("objective", "proposed"),
    "objective_excess": Measure("objective", "baseline", is_relative=True),
}
# Under the default weights these are not measured, since they equal others.
UNWEIGHTED = {"objective": "energy_j", "objective_excess": "energy_excess"}


def has_weights(settings: Settings) -> bool:
    """Return whether the objective differs from the default, which is the energy."""
    return any(getattr(settings, name) != DEFAULTS[name] for name in OBJECTIVE_WEIGHTS)


def measures_of_metric(name: str) -> dict[str, Measure]:
    """Return the measures of a user's metric: itself, and its paired differences."""
    paired = {f"{name}_vs_{other}": Measure(name, other) for other in ("proposed", "baseline")}
    return {name: Measure(name), **paired}


def measures_of(
    metrics: Iterable[str], has_baseline: bool, has_objective: bool
) -> dict[str, Measure]:
    """Return the measures of a point that has these metrics, always in the same order."""
    measures = dict(MEASURES)
    for name in sorted(set(metrics) - {*STATUS_FIELDS, *TOTALS, "objective"}):
        measures |= {name: Measure(name)} if name in ERRORS else measures_of_metric(name)
    return {
        name: each
        for name, each in measures.items()
        if (has_baseline or each.against != "baseline")
        and (has_objective or each.metric != "objective")
    }


def metric_names(settings: Settings) -> tuple[str, ...]:
    """Return the names of the metrics in the outcome of a solve with these settings."""
    errors = (name for name in ERRORS if name not in zero_fields(settings))
    return (*TOTALS, *errors, *(metric.name for metric in settings.metrics))


def as_proposed(settings: Settings) -> Settings:
    """Return the settings of the solve that a point's paired differences are against."""
    # The solver then means only the computing, for which Algorithm 1 is never run. Its closed form
    # gives NOMA the same answer, and keeps the comparison from taking most of the time.
    if settings.scheme == "over_the_air" and settings.solver == "dinkelbach":
        return settings.replace(scheme="proposed", solver="closed_form")
    return settings.replace(scheme="proposed")


def measures_at(settings: Settings, has_baseline: bool) -> dict[str, Measure]:
    """Return the measures of a point with these settings."""
    return measures_of(metric_names(settings), has_baseline, has_weights(settings))


def outcome_of(
    cell: CellArrays, allocation: Allocation, settings: Settings, by_client: Sequence[str] = ()
) -> tuple[Outcome, dict[str, Array]]:
    """Apply the metrics to a solved cell, which is in decoding order.

    Returns:
        The outcome, in which a metric with a value for each client counts with their mean. Then
        the clients' own values of such metrics and fields among `by_client`, with NaN for padding.
    """
    cell, averaged = scheme_of(settings).filled(cell, settings), metric_names(settings)
    metrics = {name: Metric(name, name, name) for name in (*averaged, *by_client)}
    metrics = {name: each for name, each in metrics.items() if name in BUILT_IN_METRICS}
    outcome, of_clients = {name: getattr(allocation, name) for name in STATUS_FIELDS}, {}
    for name, metric in (metrics | {each.name: each for each in settings.metrics}).items():
        value = call_metric(metric, BUILT_IN_METRICS, settings, cell=cell, allocation=allocation)
        value = checked_metric_value(name, value, {"clients": len(cell.gain)}, cell.gain.dtype)
        if name in averaged:
            outcome[name] = mean_over_clients(value, cell.selected)
        if name in by_client and value.ndim:
            of_clients[name] = jnp.where(cell.selected, value, jnp.nan)
    return outcome, of_clients


def within_common(outcomes: dict[str, Outcome], served: Sequence[Array]) -> dict[str, Outcome]:
    """Return the same solves, whose means count only the trials that others have `served` too."""
    feasible = functools.reduce(operator.and_, served, outcomes["own"]["feasible"])
    return outcomes | {"own": outcomes["own"] | {"feasible": feasible}}


def with_objective(weights: Any, outcomes: dict[str, Outcome]) -> dict[str, Outcome]:
    """Add the objective under the point's own `weights`, even to a baseline that has others."""
    if weights is None:
        return outcomes
    return {
        name: each | {"objective": weights[0] * each["energy_j"] + weights[1] * each["latency_s"]}
        for name, each in outcomes.items()
    }


def measure_values(outcomes: dict[str, Outcome]) -> dict[str, tuple[Array, Array]]:
    """Return each measure's value, and whether this trial counts towards its mean."""
    own, values = outcomes["own"], {}
    measures = measures_of(own, "baseline" in outcomes, "objective" in own)
    for name, (metric, against, is_relative) in measures.items():
        value, counted = own[metric], own["feasible"]
        if against:
            other = outcomes[against]
            value = value / other[metric] - 1 if is_relative else value - other[metric]
            counted = counted & other["feasible"]
        values[name] = value, counted
    return values
