"""Test accuracy over the course of training, as the mean of several runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jdtfl.plotting.panel import plot_intervals
from jdtfl.plotting.series import Series, column, intervals
from jdtfl.plotting.style import whole_ticks
from jdtfl.training.summary import smoothing_rounds

ABSCISSAS = {"round": "Round", "elapsed_s": "Simulated time (s)", "spent_j": "Energy (J)"}
ACCURACY = "Test accuracy (%)"


def plot_target(panel: Any, target: float) -> None:
    label = f"Target, {100 * target:g}%"
    panel.axhline(100 * target, color="black", linewidth=0.6, linestyle=":", label=label)


def plot_accuracy(
    panel: Any,
    curves: Sequence[Series],
    x: str = "round",
    measure: str = "smoothed_accuracy",
    warm_up: float = 0,
    targets: Sequence[float] = (),
) -> None:
    """Each curve with 95% intervals. The first share `warm_up` of it may leave the panel."""
    shown = []
    for number, curve in enumerate(curves):
        at = column(curve.rows, x if x == "round" else f"{x}_mean")
        mean, _, _ = ends = intervals(curve.rows, measure, 100)
        spacing = max(1, len(at) // 6)
        marked = slice(number * spacing // len(curves), None, spacing)
        panel.plot(at, mean, label=curve.label or None, markevery=marked, **curve.style)
        # Bars at the staggered markers, since bands from a few runs bury each other.
        plot_intervals(panel, at[marked], ends[:, marked], curve.style["color"], alpha=0.55)
        shown.append(mean[int(warm_up * len(mean)) :])
    for target in targets:
        plot_target(panel, target)
        shown.append(np.array([100 * target]))
    # An interval from few runs can be wide. It may leave the panel, not stretch it.
    means = np.concatenate(shown)
    margin = max(0.08 * np.ptp(means), 0.5)
    windows = sorted({smoothing_rounds(len(curve.rows)) for curve in curves})
    is_smoothed = measure == "smoothed_accuracy" and windows[-1] > 1
    label = ACCURACY + f",\n{' or '.join(map(str, windows))}-round mean" * is_smoothed
    panel.set(
        xlabel=ABSCISSAS[x],
        ylabel="Best test accuracy so far (%)" if measure == "best_accuracy" else label,
        ylim=(max(means.min() - margin, 0), min(means.max() + margin, 100)),
    )
    if x == "round":
        whole_ticks(panel)
