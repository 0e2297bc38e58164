"""`Results.figure`: any column of a grid against any other."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jdtfl.cost import figures as cost_figures
from jdtfl.cost.summary import has_own_objective
from jdtfl.engine.folder import Manifest
from jdtfl.plotting.layout import new_figure
from jdtfl.plotting.panel import explain_gaps, plot_intervals
from jdtfl.plotting.series import Row, Series, intervals, is_numeric, series_of, x_axis
from jdtfl.plotting.style import escaped
from jdtfl.plotting.user_axes import draw_on
from jdtfl.results.columns import find_axis, find_column, rows_within, select_axis_values
from jdtfl.results.tables import KINDS
from jdtfl.settings import InputError
from jdtfl.settings.labels import AxisDisplay
from jdtfl.system.messages import each_note_once
from jdtfl.training import figures as training_figures
from jdtfl.training.figures import PROGRESS_AXES, plot_accuracy
from jdtfl.training.metrics import MISSED

MAX_CURVES = 24
_ACCURACIES = ("accuracy", "smoothed_accuracy", "best_accuracy")


def _check_numeric(column: Any, rows: Sequence[Row]) -> None:
    if not is_numeric([row.get(column, 0) for row in rows]):
        raise InputError(f"the column {column} does not hold numbers")


def _numeric(name: Any, rows: Sequence[Row]) -> str:
    _check_numeric(column := find_column(name, rows[0]), rows)
    return column


def _scaled(manifest: Manifest, rows: Sequence[Row], name: str) -> tuple[str, np.ndarray]:
    """Return a column's label, and its means and interval ends in the unit that is shown."""
    if name in manifest["axes"]:
        shown = AxisDisplay.of(name, manifest["looks"])
        return shown.label, shown.values(intervals(rows, name, 1))
    over_rounds = {f"{column}_mean": (label, 1) for column, label in PROGRESS_AXES.items()}
    labels = over_rounds | {"round": ("Round", 1), **KINDS[manifest["kind"]].labels}
    label, factor = labels.get(name, (name, 1))
    return label, intervals(rows, name, factor)


def _plot_pairs(
    panel: Any, curves: Sequence[Series], y: str, manifest: Manifest, x: str, along: str | None
) -> None:
    """Draw one column against another, with a line `along` a numeric axis."""
    for curve in curves:
        rows = sorted(curve.rows, key=lambda row: row[along]) if along else curve.rows
        (x_label, across), (y_label, up) = (_scaled(manifest, rows, name) for name in (x, y))
        missed = [MISSED[name] for name in (x, y) if name in MISSED]
        if any(row[name] > 0 for row in rows for name in missed):
            raise InputError(
                f"some runs ended first, so {x} against {y} would pass lower bounds off as means. "
                "Draw it against an axis, which marks them"
            )
        line: dict[str, Any] = curve.style | {"markevery": max(1, len(rows) // 12)}
        panel.plot(across[0], up[0], label=curve.label or None, **line)
        plot_intervals(panel, across[0], up, line["color"])
        panel.hlines(up[0], *across[1:], color=line["color"], linewidth=0.7)
    explain_gaps(panel, curves, x, y)
    panel.set(xlabel=escaped(x_label), ylabel=escaped(y_label))


def _plan(
    manifest: Manifest, tables: Mapping[str, Sequence[Row]], x: Any, y: Any, by: list[str]
) -> tuple[Sequence[Row], str | None, Callable[[Any, Sequence[Series]], None]]:
    """Return the rows to draw, the axis that a curve runs along, and how to draw the curves."""
    axes, rows, is_cost = manifest["axes"], tables["summary"], manifest["kind"] == "cost"
    free = {axis: values for axis, values in axes.items() if axis not in by}
    varied = {axis: values for axis, values in free.items() if len(values) > 1}
    if y is None:
        y = ("objective" if has_own_objective(rows) else "cost") if is_cost else "accuracy"
    y_name, x_name = (str(name).strip().lower().removesuffix("_mean") for name in (y, x))
    if not is_cost and x is None and y_name in (("smoothed_accuracy",) if varied else _ACCURACIES):
        x = x_name = "round"
    if not is_cost and x_name in PROGRESS_AXES:
        rows = tables["curves"]
        if (y := _numeric(y, rows)) in _ACCURACIES:
            return rows, None, functools.partial(plot_accuracy, x=x_name, measure=y)
        x = _numeric(x, rows)
        return rows, None, functools.partial(_plot_pairs, y=y, manifest=manifest, x=x, along=None)
    y, x = _numeric(y, rows), x_axis(varied or free) if x is None else find_column(x, rows[0])
    if x in by:
        raise InputError(f"{x} cannot be both x and by")
    if (x is None or x in axes) and y not in axes:
        plot = (cost_figures if is_cost else training_figures).plot_measure
        return rows, x, functools.partial(plot, measure=y, manifest=manifest, x=x)
    _check_numeric(x, rows)
    numeric = {axis: values for axis, values in varied.items() if is_numeric(values)}
    along = next((name for name in (x, y) if name in numeric), x_axis(numeric))
    return rows, along, functools.partial(_plot_pairs, y=y, manifest=manifest, x=x, along=along)


@each_note_once()
def figure_of(
    manifest: Manifest,
    tables: Mapping[str, Sequence[Row]],
    x: Any,
    y: Any,
    by: Any,
    ax: Any,
    where: Mapping[str, Any] | None,
) -> Any:
    """Return the figure for `Results.figure`, from a grid's manifest and its tables."""
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax takes one of matplotlib's Axes, not a {type(ax).__name__}")
    axes = select_axis_values(manifest, where or {})
    tables = {name: rows_within(rows, axes) for name, rows in tables.items()}
    if not tables["summary"]:
        raise InputError("no such point has results yet")
    by = [find_axis(name, axes) for name in ([by] if isinstance(by, str) else by or ())]
    manifest = manifest | {"axes": axes}
    rows, along, plot = _plan(manifest, tables, x, y, by)
    # An axis that is not named still gets its own curves: its points are never mixed.
    curve_axes = {axis: axes[axis] for axis in (*by, *axes) if axis != along}
    if (count := math.prod(map(len, curve_axes.values()))) > MAX_CURVES:
        widest = max(curve_axes, key=lambda axis: len(curve_axes[axis]))
        values = curve_axes[widest]
        raise InputError(
            f"that would be {count} curves, and the limit is {MAX_CURVES}. Choose some, as in "
            f"where={{{widest!r}: {values[:2]}}}, or --where {widest}={values[0]}"
        )
    curves = series_of(rows, curve_axes, manifest)
    if ax is None:
        with new_figure(1, 1) as ((ax,),):
            plot(ax, curves)
    else:
        draw_on(ax, plot, curves, manifest["name"])
    return ax.figure.figure  # The axes may lie in a subfigure.
