"""The figures of a training run and of a training grid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.engine.doubts import doubts_in
from jdtfl.engine.folder import Manifest
from jdtfl.engine.stats import interval_in
from jdtfl.plotting.series import Row, column, draw_pages, is_numeric, pages, plot_against, x_axis
from jdtfl.plotting.style import COLOURS, figure, remove_figures, text, whole_ticks
from jdtfl.training.accuracy_curves import ABSCISSAS, ACCURACY, plot_accuracy
from jdtfl.training.metrics import LATE_ROUNDS

_MOST_REPUTATION_CURVES = 60


def draw_run(
    folder: Path, rounds: Sequence[Row], reputation: np.ndarray, poisoner: np.ndarray
) -> list[Path]:
    files: list[Path] = []
    marker = "o" if len(rounds) < 15 else None
    with figure(folder / "accuracy", 1, 3, files) as axes:
        accuracy = 100 * column(rounds, "accuracy")
        for panel, (x, label) in zip(axes.flat, ABSCISSAS.items(), strict=True):
            panel.plot(column(rounds, x), accuracy, color=COLOURS[0], marker=marker)
            panel.set(xlabel=label, ylabel=ACCURACY)
        whole_ticks(axes[0, 0])
    numbers, thin = column(rounds, "round"), {"linewidth": 0.6, "marker": marker, "markersize": 2}
    with figure(folder / "reputation", 1, 1, files) as ((panel,),):
        for group, name, colour, dashes in (
            (~poisoner, "Honest", COLOURS[0], "-"),
            (poisoner, "Poisoners", COLOURS[1], "--"),
        ):
            shown = reputation[:, group].T[:_MOST_REPUTATION_CURVES]
            label = f"{name} ({len(shown)}{f' of {group.sum()}' * int(len(shown) < group.sum())})"
            for curve in shown:
                panel.plot(numbers, curve, color=colour, linestyle=dashes, label=label, **thin)
        panel.set(xlabel="Round", ylabel="Reputation Z")
        whole_ticks(panel)
    return files


def _heat_map(
    folder: Path, axes: dict[str, list[Any]], rows: Sequence[Row], files: list[Path]
) -> None:
    (down, downs), (across, acrosses) = axes.items()
    cells = {(downs.index(row[down]), acrosses.index(row[across])): row for row in rows}
    values = np.full((len(downs), len(acrosses)), np.nan)
    darkest = min(5 * np.floor(20 * column(rows, "accuracy_mean").min()), 90)
    size_in = (2.0 + 0.62 * len(acrosses), 1.3 + 0.42 * len(downs))
    with figure(folder / "heat_map", 1, 1, files, size_in) as ((panel,),):
        for (y, x), row in cells.items():
            accuracy = interval_in(row, "accuracy", 100)
            values[y, x] = accuracy.mean
            note = f"{accuracy.mean:.1f}{'†' * bool(row['diverged'])}"
            note += f"\n± {accuracy.half:.1f}" if np.isfinite(accuracy.half) else ""
            note += " ?" * ("accuracy" in doubts_in(row))
            ink = "black" if accuracy.mean > (darkest + 100) / 2 else "white"
            panel.text(x, y, note, ha="center", va="center", fontsize=7, color=ink)
        image = panel.imshow(values, cmap="cividis", vmin=darkest, vmax=100, aspect="auto")
        turned = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        panel.set_xticks(range(len(acrosses)), list(map(text, acrosses)), **turned)
        panel.set_yticks(range(len(downs)), list(map(text, downs)))
        legend = "  († a run diverged)" * any(row["diverged"] for row in rows)
        legend += "  (? may cover under 95%)" * any("accuracy" in doubts_in(row) for row in rows)
        panel.set(xlabel=across + legend, ylabel=down)
        panel.grid(False)
        panel.figure.colorbar(image, label="Final test accuracy (%)")


def draw_training_grid(
    folder: Path, manifest: Manifest, rows: Sequence[Row], curves: Sequence[Row]
) -> list[Path]:
    remove_figures(folder, "accuracy", "final", "heat_map")
    sheets = pages(manifest, curves, None)
    files = draw_pages(folder / "accuracy", sheets, list(ABSCISSAS), plot_accuracy)
    varied = {axis: values for axis, values in manifest["axes"].items() if len(values) > 1}
    along = x_axis(varied)
    if len(varied) == 2 and not any(map(is_numeric, varied.values())):
        _heat_map(folder, varied, rows, files)
    elif along and len(sheets := pages(manifest, rows, along)) == 1:
        with figure(folder / "final", 1, 1, files) as ((panel,),):
            plot_against(panel, sheets.popitem()[1], along, varied[along], "late_accuracy", 100)
            panel.set_ylabel(f"Test accuracy (%), last {LATE_ROUNDS} rounds")
    return files
