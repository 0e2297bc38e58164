"""The figures of a training run and of a training grid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker

from jdtfl.engine.folder import Manifest
from jdtfl.plotting.series import Row, column, is_numeric, pages, plot_against, series_of, x_axis
from jdtfl.plotting.style import COLOURS, MOST_FIGURES, figure, legend_above, remove_figures, text
from jdtfl.training.accuracy_curves import ABSCISSAS, ACCURACY, plot_accuracy
from jdtfl.training.metrics import LATE_ROUNDS

_MOST_REPUTATION_CURVES = 60


def draw_run(
    folder: Path, rounds: Sequence[Row], reputation: np.ndarray, poisoner: np.ndarray
) -> list[Path]:
    files: list[Path] = []
    marker = "o" if len(rounds) < 15 else None
    with figure(folder / "accuracy", 1, 3, files) as (_, axes):
        for panel, (x, label) in zip(axes.flat, ABSCISSAS.items(), strict=True):
            panel.plot(
                column(rounds, x), 100 * column(rounds, "accuracy"), color=COLOURS[0], marker=marker
            )
            panel.set(xlabel=label, ylabel=ACCURACY)
        axes[0, 0].xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    with figure(folder / "reputation", 1, 1, files) as (drawing, axes):
        panel = axes[0, 0]
        for group, name, colour, dashes in (
            (~poisoner, "Honest", COLOURS[0], "-"),
            (poisoner, "Poisoners", COLOURS[1], "--"),
        ):
            clients = np.flatnonzero(group)
            shown = clients[:_MOST_REPUTATION_CURVES]
            lines = (
                panel.plot(
                    column(rounds, "round"),
                    reputation[:, shown],
                    color=colour,
                    linestyle=dashes,
                    linewidth=0.6,
                    marker=marker,
                    markersize=2,
                )
                if len(shown)
                else []
            )
            for line in lines[:1]:
                line.set_label(
                    f"{name} ({len(shown)}{f' of {len(clients)}' * (len(shown) < len(clients))})"
                )
        panel.set(xlabel="Round", ylabel="Reputation Z")
        panel.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        legend_above(drawing, axes)
    return files


def _heat_map(
    folder: Path, axes: dict[str, list[Any]], rows: Sequence[Row], files: list[Path]
) -> None:
    (down, downs), (across, acrosses) = axes.items()
    cells = {(downs.index(row[down]), acrosses.index(row[across])): row for row in rows}
    values = np.full((len(downs), len(acrosses)), np.nan)
    darkest = min(5 * np.floor(20 * column(rows, "accuracy_mean").min()), 90)
    size_in = (2.0 + 0.62 * len(acrosses), 1.3 + 0.42 * len(downs))
    with figure(folder / "heat_map", 1, 1, files, size_in) as (drawing, panels):
        panel = panels[0, 0]
        for (y, x), row in cells.items():
            values[y, x] = mean = 100 * row["accuracy_mean"]
            half = max(mean - 100 * row["accuracy_low"], 100 * row["accuracy_high"] - mean)
            note = f"{mean:.1f}{'†' * bool(row['diverged'])}" + (
                f"\n± {half:.1f}" if np.isfinite(half) else ""
            )
            panel.text(
                x,
                y,
                note,
                ha="center",
                va="center",
                fontsize=7,
                color="black" if mean > (darkest + 100) / 2 else "white",
            )
        image = panel.imshow(values, cmap="cividis", vmin=darkest, vmax=100, aspect="auto")
        panel.set_xticks(
            range(len(acrosses)),
            list(map(text, acrosses)),
            rotation=30,
            ha="right",
            rotation_mode="anchor",
        )
        panel.set_yticks(range(len(downs)), list(map(text, downs)))
        legend = "  († a run diverged)" * any(row["diverged"] for row in rows)
        panel.set(xlabel=across + legend, ylabel=down)
        panel.grid(False)
        drawing.colorbar(image, label="Final test accuracy (%)")


def draw_training_grid(
    folder: Path, manifest: Manifest, rows: Sequence[Row], curves: Sequence[Row]
) -> list[Path]:
    files: list[Path] = []
    remove_figures(folder, "accuracy", "final", "heat_map")
    axes, scheme = manifest["axes"], manifest["settings"].get("scheme")
    sheets = pages(axes, curves)
    for number, (title, kept, group) in enumerate(sheets[:MOST_FIGURES], start=1):
        with figure(
            folder / ("accuracy" if len(sheets) == 1 else f"accuracy-{number}"), 1, 3, files
        ) as (drawing, panels):
            for panel, x in zip(panels.flat, ABSCISSAS, strict=True):
                plot_accuracy(panel, series_of(group, kept, scheme), x)
            if title:
                drawing.supxlabel(title, fontsize=8)
            legend_above(drawing, panels)
    varied = {axis: values for axis, values in axes.items() if len(values) > 1}
    along = x_axis(varied)
    if len(varied) == 2 and not any(map(is_numeric, varied.values())):
        _heat_map(folder, varied, rows, files)
    elif along and len(sheets := pages({a: v for a, v in axes.items() if a != along}, rows)) == 1:
        with figure(folder / "final", 1, 1, files) as (drawing, panels):
            plot_against(
                panels[0, 0],
                series_of(rows, sheets[0][1], scheme),
                along,
                axes[along],
                "late_accuracy",
                100,
            )
            panels[0, 0].set_ylabel(f"Test accuracy (%), last {LATE_ROUNDS} rounds")
            legend_above(drawing, panels)
    return files
