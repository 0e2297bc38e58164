"""The figure of a grid that varies a weight: mean energy against mean latency."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.cost.comparisons import compared, is_common
from jdtfl.engine.folder import Manifest
from jdtfl.plotting.layout import remove_figures
from jdtfl.plotting.panel import explain_gaps, plot_intervals
from jdtfl.plotting.series import Row, Series, column, draw_pages, intervals, pages, solvers_in
from jdtfl.plotting.style import COLUMN_IN, plain_log_y, text
from jdtfl.settings.schema import OBJECTIVE_WEIGHTS

Grid = tuple[Manifest, Sequence[Row]]

_MARKS = "*X+1"


def weight_axis(manifest: Manifest) -> str | None:
    return next(
        (name for name in OBJECTIVE_WEIGHTS if len(manifest["axes"].get(name, ())) > 1), None
    )


def _plot(panel: Any, rows: Sequence[Row], label: str, style: dict[str, Any]) -> None:
    """The means leave out the cells that a scheme fails, so its label has the outage."""
    names = (compared(name, rows[0]) for name in ("latency_s", "energy_j"))
    latency_s, energy_j = (intervals(rows, name, 1) for name in names)
    outage = f"{column(rows, 'outage').mean():.1%} outage"
    panel.plot(latency_s[0], energy_j[0], label=f"{label} ({outage})" if label else outage, **style)
    plot_intervals(panel, latency_s[0], energy_j, style["color"])
    panel.hlines(energy_j[0], *latency_s[1:], color=style["color"], linewidth=0.7)


def _mark_label(manifest: Manifest, row: Row) -> str:
    values = manifest["settings"] | row
    is_papers = values["scheme"] == "proposed" and values["solver"] != "optimal"
    return "Algorithm 2" if is_papers else text(manifest["name"])


def _panel(panel: Any, curves: Sequence[Series], weight: str, marks: Sequence[Grid]) -> None:
    for curve in curves:
        along = sorted(curve.rows, key=lambda row: row[weight])
        label, style = curve.label.replace("Proposed", "NOMA"), dict(curve.style)
        if marks and style.pop("gid", None):  # a mark may have another solver than the curves
            label = ", ".join(filter(None, [label, *solvers_in(along)]))
        _plot(panel, along, label, style)
    for (manifest, rows), marker in zip(marks, _MARKS, strict=False):
        look = {"color": "black", "marker": marker, "markersize": 9, "linestyle": "none"}
        _plot(panel, rows[:1], _mark_label(manifest, rows[0]), look | {"zorder": 3})
    rows = [row for curve in curves for row in curve.rows]
    energy = compared("energy_j", rows[0])
    explain_gaps(panel, curves, energy)
    label = "Mean energy E (J)" + ",\non common cells" * is_common(energy)
    panel.set(xlabel="Mean latency T (s)", ylabel=label)
    energies_j = column(rows, f"{energy}_mean")
    energies_j = energies_j[energies_j > 0]
    if energies_j.size and np.ptp(np.log10(energies_j)) > 1:
        plain_log_y(panel, (1, 2, 5))


def draw_fronts(folder: Path, grid: Grid, marks: Sequence[Grid] = ()) -> list[Path]:
    """Each of the `marks` is a grid whose first point is marked."""
    remove_figures(folder, "front")
    if not (weight := weight_axis(grid[0])):
        return []
    plot = functools.partial(_panel, marks=marks)
    return draw_pages(folder / "front", pages(*grid, weight), [weight], plot, (COLUMN_IN, 3.1))
