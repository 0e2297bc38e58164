"""The figures of a training run and of a training grid."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.engine.doubts import doubts_in
from jdtfl.engine.folder import Manifest, values_at_points
from jdtfl.engine.stats import interval_in
from jdtfl.plotting.crowding import NAMES
from jdtfl.plotting.layout import figure, remove_figures
from jdtfl.plotting.panel import plot_against
from jdtfl.plotting.series import Row, Series, column, draw_pages, is_numeric, pages, x_axis
from jdtfl.plotting.style import COLOURS, text, whole_ticks
from jdtfl.training.accuracy_curves import ABSCISSAS, ACCURACY, plot_accuracy, plot_target
from jdtfl.training.kind import TRAINING
from jdtfl.training.milestones import MISSED, TARGET

_MOST_REPUTATION_CURVES, _MOST_TARGETS = 60, 4
# The figures along a grid's axis, each with its panels' columns.
_ALONG = {
    "final": ("accuracy", "late_accuracy"),
    "to_target": tuple(TARGET.columns),
    "lifetime": ("lifetime_rounds", "energy_left_j"),
}


def draw_run(
    folder: Path,
    rounds: Sequence[Row],
    reputation: np.ndarray,
    poisoner: np.ndarray,
    target: float | None,
) -> list[Path]:
    remove_figures(folder, "batteries")
    files: list[Path] = []
    marker = "o" if len(rounds) < 15 else None
    with figure(folder / "accuracy", 1, 3, files) as axes:
        accuracy = 100 * column(rounds, "accuracy")
        for panel, (x, label) in zip(axes.flat, ABSCISSAS.items(), strict=True):
            panel.plot(column(rounds, x), accuracy, color=COLOURS[0], marker=marker)
            panel.set(xlabel=label, ylabel=ACCURACY)
            if target is not None:
                plot_target(panel, target)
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
    if "energy_left_j" in rounds[0]:
        with figure(folder / "batteries", 1, 1, files) as ((panel,),):
            panel.plot(numbers, column(rounds, "energy_left_j"), color=COLOURS[0], marker=marker)
            panel.set(xlabel="Round", ylabel="Energy left in all batteries (J)", ylim=(0, None))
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
        panel.yaxis.set_gid(NAMES)
        panel.grid(False)
        panel.figure.colorbar(image, label="Final test accuracy (%)")


def plot_measure(
    panel: Any, curves: Sequence[Series], measure: str, manifest: Manifest, x: str | None
) -> None:
    label, factor = TRAINING.labels.get(measure, (text(measure), 1))
    values, looks = manifest["axes"].get(x, []), manifest.get("looks")
    plot_against(panel, curves, x, values, measure, factor, missed=MISSED.get(measure), looks=looks)
    panel.set_ylabel(label)


def draw_training_grid(
    folder: Path, manifest: Manifest, rows: Sequence[Row], curves: Sequence[Row]
) -> list[Path]:
    remove_figures(folder, "accuracy", "heat_map", *_ALONG)
    targets = sorted(filter(None, {at.get("target_accuracy") for at in values_at_points(manifest)}))
    # A smoothed curve would cross the target later than the table says.
    measure = "accuracy" if targets else "smoothed_accuracy"
    plot = functools.partial(plot_accuracy, measure=measure, targets=targets[:_MOST_TARGETS])
    if alike := manifest["axes"].get("target_accuracy"):  # these points have the same runs
        curves = [row for row in curves if row["target_accuracy"] == alike[0]]
    sheets = pages(manifest, curves, "target_accuracy")
    files = draw_pages(folder / "accuracy", sheets, list(ABSCISSAS), plot)
    varied = {axis: values for axis, values in manifest["axes"].items() if len(values) > 1}
    if is_map := len(varied) == 2 and not any(map(is_numeric, varied.values())):
        _heat_map(folder, varied, rows, files)
    if not (along := x_axis(varied)) or len(sheets := pages(manifest, rows, along)) > 1:
        return files
    (series,) = sheets.values()
    for stem, panels in _ALONG.items():
        if f"{panels[0]}_mean" not in rows[0] or (is_map and stem == "final"):
            continue
        with figure(folder / stem, 1, len(panels), files) as axes:
            for panel, name in zip(axes.flat, panels, strict=True):
                plot_measure(panel, series, name, manifest, along)
    return files
