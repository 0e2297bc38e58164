"""The figures of a cost grid: cost with intervals, and outage beside it."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker

from jdtfl.cost.comparisons import COMMON, UNPAIRED, compared, lacks_common_cells
from jdtfl.cost.fronts import draw_fronts, weight_axis
from jdtfl.cost.kind import COST
from jdtfl.cost.summary import has_own_objective
from jdtfl.engine.folder import Manifest
from jdtfl.plotting.layout import figure, remove_figures
from jdtfl.plotting.panel import plot_against
from jdtfl.plotting.series import Row, Series, column, draw_pages, intervals, pages, x_axis
from jdtfl.plotting.style import plain_log_y, text

_TINY_OUTAGE = 1e-4


def _measures(manifest: Manifest, rows: Sequence[Row]) -> list[str]:
    total = "objective" if has_own_objective(rows) else "cost"
    names = [total, "outage"]
    if manifest["baseline"]:
        names.append("energy_excess" if total == "cost" else "objective_excess")
    elif np.nan_to_num(column(rows, f"{total}_vs_proposed_mean")).any():
        names.append(f"{total}_vs_proposed")
    return [compared(name, rows[0]) for name in names]


def _log_outage(panel: Any, curves: Sequence[Series], manifest: Manifest, x: str | None) -> None:
    panel.set_yscale("log")
    values, looks = manifest["axes"].get(x, []), manifest.get("looks")
    plot_against(panel, curves, x, values, "outage", bound_zeros=True, looks=looks)
    panel.set_ylabel("Outage probability")
    panel.set_ylim(top=min(panel.get_ylim()[1], 1.3))
    panel.yaxis.set_major_locator(ticker.LogLocator(numticks=10))


def _calls_for_log(outages: np.ndarray) -> bool:
    seen = outages[outages > 0]
    if not seen.size:
        return False
    return seen.min() < _TINY_OUTAGE or (seen.min() < 0.01 and seen.max() > 30 * seen.min())


def plot_measure(
    panel: Any, curves: Sequence[Series], measure: str, manifest: Manifest, x: str | None
) -> None:
    rows = [row for curve in curves for row in curve.rows]
    if measure == "outage" and _calls_for_log(column(rows, "outage")):
        _log_outage(panel, curves, manifest, x)
        return
    label, factor = COST.labels.get(measure, (text(measure), 1))
    if measure.startswith("energy_excess") and manifest["baseline"] == {"solver": "optimal"}:
        label = label.replace("baseline", "optimum")
    if measure in UNPAIRED and (COMMON in rows[0] or lacks_common_cells(manifest)):
        label += ",\non each one's own feasible cells"
    plot_against(
        panel, curves, x, manifest["axes"].get(x, []), measure, factor, looks=manifest.get("looks")
    )
    panel.set_ylabel(label)
    means = intervals(rows, measure, factor)[0]
    sizes = np.abs(means[np.isfinite(means) & (means != 0)])
    if measure == "outage" or not sizes.size or sizes.max() < 4 * sizes.min():
        return
    # One scheme can cost tens of times more than the rest, and would flatten them.
    if np.nanmin(means) > 0:
        plain_log_y(panel, (1, 2, 5) if sizes.max() < 100 * sizes.min() else (1,))
    elif sizes.max() > 20:
        panel.set_yscale("symlog", linthresh=1)
        panel.set_ylim(min(np.nanmin(means) * 1.5, 0) - 0.15, max(np.nanmax(means) * 1.5, 0) + 0.15)
    panel.yaxis.set_major_formatter("{x:g}")


def _pages(manifest: Manifest, rows: Sequence[Row]) -> dict[str, list[Series]]:
    return pages(manifest, rows, x_axis(manifest["axes"]))


def plot_grid(panel: Any, manifest: Manifest, rows: Sequence[Row], measure: str) -> None:
    """One measure of a grid whose curves fit one panel, over the common cells if it has any."""
    curves = next(iter(_pages(manifest, rows).values()))
    plot_measure(panel, curves, compared(measure, rows[0]), manifest, x_axis(manifest["axes"]))


def draw_grid(folder: Path, manifest: Manifest, rows: Sequence[Row]) -> list[Path]:
    remove_figures(folder, "cost")
    plot = functools.partial(plot_measure, manifest=manifest, x=x_axis(manifest["axes"]))
    files = draw_pages(folder / "cost", _pages(manifest, rows), _measures(manifest, rows), plot)
    return files + draw_fronts(folder, (manifest, rows))


def draw_group(folder: Path, grids: Sequence[tuple[Manifest, Sequence[Row]]]) -> list[Path]:
    """A preset's cost grids side by side, as in Fig. 9; or a front with points marked on it."""
    files: list[Path] = []
    fronts = [grid for grid in grids if grid[0]["kind"] == "cost" and weight_axis(grid[0])]
    if len(fronts) == 1:
        marks = [
            (m, rows)
            for m, rows in grids
            if m["kind"] == "cost" and (len(rows) == 1 or list(m["axes"]) == ["scheme"])
        ]
        return draw_fronts(folder, fronts[0], marks)
    fitting = (m["kind"] == "cost" and len(_pages(m, rows)) == 1 for m, rows in grids)
    if not (1 < len(grids) <= 4 and all(fitting)):
        return files
    measures = ["energy_excess" if all(m["baseline"] for m, _ in grids) else "cost", "outage"]
    alike = len({x_axis(manifest["axes"]) for manifest, _ in grids}) < len(grids)
    with figure(folder / "overview", 2, len(grids), files) as axes:
        for panels, (manifest, rows) in zip(axes.T, grids, strict=True):
            for panel, measure in zip(panels, measures, strict=True):
                plot_grid(panel, manifest, rows, measure)
            if alike:
                panels[0].set_title(text(manifest["name"]))
    return files
