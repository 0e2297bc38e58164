"""The figures of a cost grid: cost with intervals, and outage beside it."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker

from jdtfl.engine.folder import Manifest
from jdtfl.plotting.series import Row, Series, column, pages, plot_against, series_of, x_axis
from jdtfl.plotting.style import MOST_FIGURES, figure, legend_above, remove_figures

_PANELS = {
    "cost": ("Total cost (s + J)", 1),
    "outage": ("Outage (%)", 100),
    "cost_vs_proposed": ("Paired cost above proposed", 1),
    "energy_excess": ("Energy above baseline (%)", 100),
    "cost_vs_baseline": ("Paired cost above baseline", 1),
}
_log = logging.getLogger(__name__)


def _measures(manifest: Manifest, rows: Sequence[Row]) -> list[str]:
    if manifest["baseline"]:
        return ["cost", "outage", "energy_excess"]
    compared = np.nan_to_num(column(rows, "cost_vs_proposed_mean")).any()
    return ["cost", "outage", "cost_vs_proposed"] if compared else ["cost", "outage"]


def _panel(panel: Any, curves: Sequence[Series], manifest: Manifest, measure: str) -> None:
    x = x_axis(manifest["axes"])
    label, factor = _PANELS[measure]
    if measure == "energy_excess" and manifest["baseline"] == {"solver": "optimal"}:
        label = "Energy above optimum (%)"
    plot_against(panel, curves, x, manifest["axes"].get(x, []), measure, factor)
    panel.set_ylabel(label)
    means = factor * np.concatenate(
        [column(c.rows, measure if measure == "outage" else f"{measure}_mean") for c in curves]
    )
    sizes = np.abs(means[np.isfinite(means) & (means != 0)])
    if measure == "outage" or not sizes.size or sizes.max() < 4 * sizes.min():
        return
    # One scheme can cost tens of times more than the rest, and would flatten them.
    if np.nanmin(means) > 0:
        panel.set_yscale("log")
        multiples = (1, 2, 5) if sizes.max() < 100 * sizes.min() else (1,)
        panel.yaxis.set_major_locator(ticker.LogLocator(subs=multiples))
        panel.minorticks_off()
    elif sizes.max() > 20:
        panel.set_yscale("symlog", linthresh=1)
        panel.set_ylim(min(np.nanmin(means) * 1.5, 0) - 0.15, max(np.nanmax(means) * 1.5, 0) + 0.15)
    panel.yaxis.set_major_formatter("{x:g}")


def _pages(manifest: Manifest, rows: Sequence[Row]) -> list[tuple[str, list[Series]]]:
    axes = {a: v for a, v in manifest["axes"].items() if a != x_axis(manifest["axes"])}
    scheme = manifest["settings"].get("scheme")
    return [(title, series_of(group, kept, scheme)) for title, kept, group in pages(axes, rows)]


def plot_grid(panel: Any, manifest: Manifest, rows: Sequence[Row], measure: str) -> None:
    """One measure of a grid whose curves fit one panel."""
    _panel(panel, _pages(manifest, rows)[0][1], manifest, measure)


def draw_grid(folder: Path, manifest: Manifest, rows: Sequence[Row]) -> list[Path]:
    files: list[Path] = []
    remove_figures(folder, "cost")
    sheets, measures = _pages(manifest, rows), _measures(manifest, rows)
    if len(sheets) > MOST_FIGURES:
        _log.warning(
            "drawing the first %d of %d figures; summary.csv holds every point",
            MOST_FIGURES,
            len(sheets),
        )
    for number, (title, curves) in enumerate(sheets[:MOST_FIGURES], start=1):
        stem = folder / ("cost" if len(sheets) == 1 else f"cost-{number}")
        with figure(stem, 1, len(measures), files) as (drawing, axes):
            for panel, measure in zip(axes.flat, measures, strict=True):
                _panel(panel, curves, manifest, measure)
            if title:
                drawing.supxlabel(title, fontsize=8)
            legend_above(drawing, axes)
    return files


def draw_group(folder: Path, grids: Sequence[tuple[Manifest, Sequence[Row]]]) -> list[Path]:
    """A preset's cost grids side by side, as in the paper's Fig. 9."""
    files: list[Path] = []
    if not 1 < len(grids) <= 4 or any(
        m["kind"] != "cost" or len(_pages(m, r)) != 1 for m, r in grids
    ):
        return files
    measures = (
        ["energy_excess", "outage"] if all(m["baseline"] for m, _ in grids) else ["cost", "outage"]
    )
    with figure(folder / "overview", 2, len(grids), files) as (drawing, axes):
        for panels, (manifest, rows) in zip(axes.T, grids, strict=True):
            for panel, measure in zip(panels, measures, strict=True):
                plot_grid(panel, manifest, rows, measure)
        legend_above(drawing, axes)
    return files
