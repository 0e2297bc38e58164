"""One panel: curves with their intervals and bounds, against an axis in its unit."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D

from jdtfl.engine.interval_warnings import WITHOUT_MEAN, warnings_in
from jdtfl.plotting.crowding import COUNT, NAMES
from jdtfl.plotting.series import (
    Looks,
    Row,
    Series,
    column,
    intervals,
    is_numeric,
    solvers_in,
    with_solver,
)
from jdtfl.plotting.style import plain_log, text, whole_ticks
from jdtfl.settings.labels import SCHEME_NAMES, AxisDisplay

_MOST_MARKERS = 12
_WIDE_RANGE = 999  # from here on, powers of ten are shorter than the values written out
_ARROW_DOWN = Outline(
    [(-0.35, 0), (0.35, 0), (0, 0), (0, -1), (-0.25, -0.65), (0, -1), (0.25, -0.65)],
    [Outline.MOVETO, Outline.LINETO] * 3 + [Outline.LINETO],
)
_ARROW_UP = _ARROW_DOWN.transformed(Affine2D().scale(1, -1))


def _spaced(values: Sequence[float]) -> list[float]:
    """The values that stand far enough apart on a log axis for their labels."""
    least_ratio, ticks = (max(values) / min(values)) ** 0.14, [max(values)]
    for value in sorted(values, reverse=True):
        if ticks[-1] / value >= least_ratio:
            ticks.append(value)
    return ticks


def _scale_x(panel: Any, values: np.ndarray, scale: str | None) -> None:
    """Without a `scale`, values that crowd at the low end of a wide range get a log axis."""
    low, high = values.min(), values.max()
    make_ticks = len(values) <= 8 and all(f"{v:.3g}" == f"{v:.6g}" for v in values)
    if scale == "log" or (not scale and 0 < 16 * low < high and np.median(values) < high / 3):
        panel.set_xscale("log")
        if high / low < _WIDE_RANGE and make_ticks:
            ticks = _spaced(values.tolist())
            panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            panel.minorticks_off()
        elif high / low < _WIDE_RANGE:
            multiples = (1,) if high / low >= 100 else (1, 2, 5) if high / low > 5 else range(1, 10)
            plain_log(panel.xaxis, tuple(multiples))
    elif values.dtype.kind == "i":
        whole_ticks(panel, 6)
    elif scale and make_ticks and len(values) > 2 and np.allclose(np.diff(values, 2), 0):
        panel.set_xticks(values)


def plot_intervals(panel: Any, at: np.ndarray, ends: Any, colour: str, alpha: float = 1) -> None:
    mean, low, high = ends
    errors = np.maximum([mean - low, high - mean], 0)
    lines = {"elinewidth": 0.7, "capsize": 1.5, "capthick": 0.7}
    panel.errorbar(at, mean, errors, fmt="none", ecolor=colour, alpha=alpha, **lines)


def _plot_bounds(
    panel: Any, bounds: Sequence[tuple[np.ndarray, np.ndarray, str]], arrow: Outline, label: str
) -> None:
    look = {"linestyle": "none", "marker": arrow, "markersize": 16, "fillstyle": "none"}
    bounds = [bound for bound in bounds if len(bound[0])]
    for at, end, colour in bounds:
        panel.plot(at, end, color=colour, markeredgewidth=0.9, **look)
    if bounds:
        panel.plot([], [], color="black", label=label, **look)
        panel.margins(y=0.1)


def explain_gaps(panel: Any, curves: Sequence[Series], *measures: str) -> None:
    interval_warnings = (warnings_in(row) for curve in curves for row in curve.rows)
    reasons = {own.get(name) for own in interval_warnings for name in measures}
    for reason in WITHOUT_MEAN:
        if reason in reasons:
            panel.plot([], [], linestyle="none", label=f"No mean: {reason}")


def _tick_label(x: str | None, value: Any, shown: AxisDisplay, rows: Sequence[Row]) -> str:
    """It names the solver if the curves' own labels cannot."""
    label = text(SCHEME_NAMES.get(value, value) if x == "scheme" else shown.value(value))
    if x is None or x == "solver" or len(solvers_in(rows)) < 2:
        return label
    return with_solver(label, solvers_in([row for row in rows if row[x] == value]))


def plot_against(
    panel: Any,
    curves: Sequence[Series],
    x: str | None,
    values: Sequence[Any],
    measure: str,
    factor: float = 1,
    bound_zeros: bool = False,
    missed: str | None = None,
    axis_styles: Looks | None = None,
) -> None:
    """Each curve's `measure` with its 95% interval, against the axis `x` that takes `values`.

    A log axis has no 0: with `bound_zeros`, an arrow points down from that interval's upper end.
    Where the column `missed` counts any trials, the mean is a lower bound, and an arrow points up.
    """
    shown = AxisDisplay.of(x or "", axis_styles)
    numeric = x is not None and is_numeric(values)
    bounds, floors = [], []
    for number, curve in enumerate(curves):
        rows = sorted(curve.rows, key=lambda row: row[x]) if x and numeric else curve.rows
        mean, low, high = intervals(rows, measure, factor)
        style = dict(curve.style)
        if x and numeric:
            at = shown.values(column(rows, x))
            style["markevery"] = max(1, len(at) // _MOST_MARKERS)
        else:
            places = [values.index(row[x]) if x else 0 for row in rows]
            at = np.array(places) + 0.5 * ((number + 0.5) / len(curves) - 0.5)
            style["linestyle"] = "none"
        unseen = (mean == 0) & bound_zeros
        bounds.append((at[unseen], high[unseen], style["color"]))
        if missed:
            counts = column(rows, missed)
            floors.append((at[counts > 0], mean[counts > 0], style["color"]))
            high = np.where(counts > 0, mean, high)
            for row, *place in itertools.compress(zip(rows, at, mean, strict=True), counts > 0):
                count = f"{row[missed]:.0f}/{row['trials']}"
                panel.annotate(
                    count, place, (4, 2), textcoords="offset points", fontsize=6.5, gid=COUNT
                )
        mean, low, high = (np.where(unseen, np.nan, end) for end in (mean, low, high))
        panel.plot(at, mean, label=curve.label or None, **style)
        if len(at) > 2 * _MOST_MARKERS and numeric:
            panel.fill_between(at, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            plot_intervals(panel, at, (mean, low, high), style["color"])
    _plot_bounds(panel, bounds, _ARROW_DOWN, "None seen: upper bound")
    _plot_bounds(panel, floors, _ARROW_UP, "Lower bound: so many runs ended first")
    explain_gaps(panel, curves, measure)
    panel.set_xlabel(text(shown.label))
    if numeric:
        _scale_x(panel, shown.values(np.array(values)), shown.scale)
        return
    rows = [row for curve in curves for row in curve.rows]
    names = [_tick_label(x, value, shown, rows) for value in values]
    panel.set_xticks(range(len(names)), names)
    panel.xaxis.set_gid(NAMES)
    panel.set_xlim(-0.5, max(len(names), 1) - 0.5)
