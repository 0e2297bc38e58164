"""Turn a grid's rows into curves: which axis runs along x, and how each curve looks."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D

from jdtfl.engine.folder import Manifest
from jdtfl.engine.stats import interval_in
from jdtfl.plotting.style import figure, line_style, text, whole_ticks
from jdtfl.settings.labels import AXIS_LABELS, SCHEME_NAMES
from jdtfl.settings.notes import note

Row = Mapping[str, Any]
Axes = Mapping[str, Sequence[Any]]

MOST_CURVES, MOST_FIGURES = 12, 8
_MOST_MARKERS = 12
_WIDE_RANGE = 1000  # from here on, powers of ten are shorter than the values written out
_ARROW_DOWN = Outline(
    [(-0.35, 0), (0.35, 0), (0, 0), (0, -1), (-0.25, -0.65), (0, -1), (0.25, -0.65)],
    [Outline.MOVETO, Outline.LINETO] * 3 + [Outline.LINETO],
)
_ARROW_UP = _ARROW_DOWN.transformed(Affine2D().scale(1, -1))


class Series(NamedTuple):
    label: str
    style: dict[str, Any]
    rows: list[Row]


def is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and type(value) is not bool for value in values)


def x_axis(axes: Axes) -> str | None:
    """The numeric axis with the most values; failing that, the one that is not the scheme."""
    return max(axes, key=lambda a: (is_numeric(axes[a]), a != "scheme", len(axes[a])), default=None)


def value_label(axis: str, value: Any) -> str:
    if axis == "scheme":
        return text(SCHEME_NAMES.get(value, value))
    if axis == "variant":
        return text(value)
    return text(f"{axis} = {value:g}" if isinstance(value, float) else f"{axis} = {value}")


def _series_of(rows: Sequence[Row], axes: Axes, scheme: str | None) -> list[Series]:
    """A curve for each combination of `axes`. A scheme always has its own colour and marker."""
    axes = {axis: values for axis, values in axes.items() if len(values) > 1 or axis == "scheme"}
    others = {axis: values for axis, values in axes.items() if axis != "scheme"}
    combinations = list(itertools.product(*others.values()))
    schemes = list(dict.fromkeys([*SCHEME_NAMES, *axes.get("scheme", [scheme])]))
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[axis] for axis in axes), []).append(row)
    curves = []
    for values, group in groups.items():
        other = combinations.index(tuple(group[0][axis] for axis in others))
        own = schemes.index(group[0].get("scheme", scheme))
        if not others:
            style = line_style(own, own)
        elif "scheme" in axes:
            style = line_style(own, other)
        elif len(others) > 1:
            style = line_style(*divmod(other, len(list(others.values())[-1])))
        else:
            style = line_style(other, other)
        label = ", ".join(map(value_label, axes, values))
        curves.append(Series(label, style, group))
    return curves


def pages(manifest: Manifest, rows: Sequence[Row], x: str | None) -> dict[str, list[Series]]:
    """The curves along the axis `x`, split into figures of a readable number, by title."""
    axes = {axis: values for axis, values in manifest["axes"].items() if axis != x}
    kept: dict[str, Sequence[Any]] = {}
    for axis in sorted(axes, key=lambda axis: (axis != "scheme", len(axes[axis]))):
        if np.prod([len(values) for values in kept.values()]) * len(axes[axis]) <= MOST_CURVES:
            kept[axis] = axes[axis]
    split = [axis for axis in axes if axis not in kept]
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(value_label(axis, row[axis]) for axis in split), []).append(row)
    kept, scheme = {a: axes[a] for a in axes if a in kept}, manifest["settings"].get("scheme")
    return {title: _series_of(group, kept, scheme) for title, group in groups.items()}


def draw_pages(
    stem: Path,
    sheets: Mapping[str, list[Series]],
    names: Sequence[str],
    plot: Callable[..., None],
    size_in: tuple[float, float] | None = None,
) -> list[Path]:
    """A figure for each of `pages`, with a `plot(panel, curves, name)` for each of `names`."""
    files: list[Path] = []
    if (count := len(sheets)) > MOST_FIGURES:
        note(f"drawing the first {MOST_FIGURES} of {count} figures; summary.csv holds every point")
    for number, title in enumerate(list(sheets)[:MOST_FIGURES], start=1):
        numbered = stem.with_name(stem.name + f"-{number}" * (count > 1))
        with figure(numbered, 1, len(names), files, size_in) as axes:
            for panel, name in zip(axes.flat, names, strict=True):
                plot(panel, sheets[title], name)
            if title:
                panel.figure.supxlabel(title, fontsize=8)
    return files


def column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], float)


def intervals(rows: Sequence[Row], name: str, factor: float) -> np.ndarray:
    """The means, the low ends and the high ends."""
    return np.array([interval_in(row, name, factor) for row in rows], float).T


def _spaced(values: Sequence[float]) -> list[float]:
    """The values that stand far enough apart on a log axis for their labels."""
    least_ratio, ticks = (max(values) / min(values)) ** 0.14, [max(values)]
    for value in sorted(values, reverse=True):
        if ticks[-1] / value >= least_ratio:
            ticks.append(value)
    return ticks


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


def plot_against(
    panel: Any,
    curves: Sequence[Series],
    x: str | None,
    values: Sequence[Any],
    measure: str,
    factor: float = 1,
    bound_zeros: bool = False,
    missed: str | None = None,
) -> None:
    """Each curve's `measure` with its 95% interval, against the axis `x` that takes `values`.

    A log axis has no 0: with `bound_zeros`, an arrow points down from that interval's upper end.
    Where the column `missed` counts any trials, the mean is a lower bound, and an arrow points up.
    """
    label, unit = AXIS_LABELS.get(x or "", (text(x or ""), 1))
    numeric = x is not None and is_numeric(values)
    bounds, floors = [], []
    for number, curve in enumerate(curves):
        rows = sorted(curve.rows, key=lambda row: row[x]) if x and numeric else curve.rows
        mean, low, high = intervals(rows, measure, factor)
        style = dict(curve.style)
        if x and numeric:
            at = column(rows, x) / unit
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
                panel.annotate(count, place, (4, 2), textcoords="offset points", fontsize=6.5)
        mean, low, high = (np.where(unseen, np.nan, end) for end in (mean, low, high))
        panel.plot(at, mean, label=curve.label or None, **style)
        if len(at) > 2 * _MOST_MARKERS and numeric:
            panel.fill_between(at, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            plot_intervals(panel, at, (mean, low, high), style["color"])
    _plot_bounds(panel, bounds, _ARROW_DOWN, "None seen: upper bound")
    _plot_bounds(panel, floors, _ARROW_UP, "Lower bound: so many runs ended first")
    panel.set_xlabel(label)
    if not numeric:
        names = [text(SCHEME_NAMES.get(v, v) if x == "scheme" else v) for v in values]
        turned = {"rotation": 25, "ha": "right"} if len(names) > 2 else {}
        panel.set_xticks(range(len(names)), names, **turned)
        panel.set_xlim(-0.5, max(len(names), 1) - 0.5)
    elif min(values) > 0 and max(values) / min(values) > 16 and np.median(values) < max(values) / 3:
        panel.set_xscale("log")
        if len(values) <= 8 and max(values) / min(values) < _WIDE_RANGE:
            ticks = _spaced([value / unit for value in values])
            panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            panel.minorticks_off()
    elif all(isinstance(value, int) for value in values):
        whole_ticks(panel, 6)
