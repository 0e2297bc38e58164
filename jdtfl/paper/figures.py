"""The paper's figures, each one column wide with its panels stacked, as PNG, PDF and CSV."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np

from jdtfl.cost.comparisons import COMMON, common_if_compared
from jdtfl.cost.figures import plot_grid
from jdtfl.engine.files import write_csv
from jdtfl.engine.interval_warnings import shown_interval
from jdtfl.engine.stats import interval_columns, interval_in
from jdtfl.paper.claims.accuracy import DATASET_NAMES, SCHEMES
from jdtfl.paper.claims.power import FEW_ITERATIONS
from jdtfl.paper.evidence import DEFAULTS, CostCurve, Evidence, TrainingRuns, matching
from jdtfl.paper.fdma import leads_of
from jdtfl.plotting.layout import saved_figure
from jdtfl.plotting.panel import plot_against
from jdtfl.plotting.series import Series, x_axis
from jdtfl.plotting.style import COLUMN_IN, DASHES, MARKERS, integer_ticks, line_style, scheme_style
from jdtfl.settings.labels import SCHEME_NAMES
from jdtfl.training.figures import plot_accuracy

_PANEL_HEIGHT_IN = 2.15
# The first rounds lie far below the rest, and would squeeze the gaps that the claims are about.
_WARM_UP = 0.1
_BENCHMARK_STYLE = line_style(7, 0) | {"marker": "v"}
_MAX_CLIENTS = 10


class Picture(NamedTuple):
    """A saved figure: the stem of its files' names, and its caption."""

    stem: str
    caption: str


class _Panel(NamedTuple):
    title: str
    plot: Callable[[Any], None]
    rows: list[dict[str, Any]]  # the numbers that it shows


class _Drawing(NamedTuple):
    picture: Picture
    panels: Sequence[_Panel]


def _stem(figure_name: str, case: str) -> str:
    return figure_name if case == DEFAULTS else f"{figure_name}_{case}"


def _level_style(style: dict[str, Any], level: int) -> dict[str, Any]:
    """Show a level by the dashes and the marker's fill, so that a scheme keeps its colour."""
    filling = {"markerfacecolor": style["color"], "fillstyle": ("none", "left", "full")[level]}
    return style | filling | {"linestyle": ("-", "--", ":")[level]}


def _accuracy_panel(
    title: str, curves: Sequence[Series], measure: str = "smoothed_accuracy"
) -> _Panel:
    rows = [
        {"curve": curve.label, "round": row["round"], "measure": measure}
        | interval_in(row, measure)._asdict()
        for curve in curves
        for row in curve.rows
    ]
    return _Panel(
        title, lambda panel: plot_accuracy(panel, curves, "round", measure, _WARM_UP), rows
    )


def _fig4(evidence: Evidence) -> Iterator[_Drawing]:
    cells = evidence.cases[DEFAULTS].q_per_j
    traces = cells[0, :_MAX_CLIENTS, : FEW_ITERATIONS + 1] if len(cells) else np.empty((0, 0))

    def plot(panel: Any) -> None:
        for n, trace in enumerate(traces):
            # Clients are not schemes, so they do not borrow the schemes' colours.
            colour = mpl.colormaps["cividis"](0.8 * n / max(len(traces) - 1, 1))
            style = {"marker": MARKERS[-1 - n], "linestyle": DASHES[n % len(DASHES)]}
            panel.plot(trace, label=f"Client {n + 1}", color=colour, mfc="none", **style)
        panel.set(xlabel="Iteration", ylabel="q (1/J)")
        integer_ticks(panel)

    rows = [
        {"client": n + 1, "iteration": step, "q_per_j": float(q)}
        for (n, step), q in np.ndenumerate(traces)
    ]
    caption = "Algorithm 1 in the first feasible cell. Client 1 is decoded first."
    yield _Drawing(Picture("fig4", caption), [_Panel("", plot, rows)])


def _fig5(evidence: Evidence) -> Iterator[_Drawing]:
    runs: TrainingRuns = evidence.cases[DEFAULTS]
    styles = {"proposed": scheme_style("proposed"), "benchmark": _BENCHMARK_STYLE}

    def curves(dataset: str) -> Iterator[Series]:
        for variant, style in styles.items():
            for level, share in enumerate((0, 0.3, 0.5)):
                rows = matching(runs.curves, dataset=dataset, variant=variant, poisoners=share)
                yield Series(f"{variant.title()}, {share:.0%}", _level_style(style, level), rows)

    panels = [_accuracy_panel(f"IID {n}", list(curves(d))) for d, n in DATASET_NAMES.items()]
    yield _Drawing(Picture("fig5", "Accuracy against the share of poisoners."), panels)


def _fig6(evidence: Evidence) -> Iterator[_Drawing]:
    def curves(runs: TrainingRuns, dataset: str) -> Iterator[Series]:
        for level, deviation in enumerate((0, 0.3, 0.6)):
            rows = matching(runs.curves, dataset=dataset, twin_noise=deviation)
            style = _level_style(scheme_style("proposed"), level)
            yield Series(f"Deviation {deviation}", style, rows)

    for case, runs in evidence.cases.items():
        drawn = "drawn each round" if case == DEFAULTS else "drawn once"
        panels = [
            _accuracy_panel(f"IID {name}, {drawn}", list(curves(runs, dataset)))
            for dataset, name in DATASET_NAMES.items()
        ]
        caption = f"Accuracy against the deviation of the twins' data, {drawn}."
        yield _Drawing(Picture(_stem("fig6", case), caption), panels)


def _scheme_comparison(
    stem: str, dataset: str, non_iid_measure: str
) -> Callable[..., Iterator[_Drawing]]:
    def panel(runs: TrainingRuns, case: str, partition: str, title: str, measure: str) -> _Panel:
        rows = matching(runs.curves, partition=partition)
        curves = [
            Series(SCHEME_NAMES[s], scheme_style(s), matching(rows, scheme=s)) for s in SCHEMES
        ]
        return _accuracy_panel(f"{title} {DATASET_NAMES[dataset]}, {case}", curves, measure)

    def drawings(evidence: Evidence) -> Iterator[_Drawing]:
        for case, runs in evidence.cases.items():
            where = "at the defaults" if case == DEFAULTS else f"in the {case} setting"
            picture = Picture(
                _stem(stem, case),
                f"The schemes on {DATASET_NAMES[dataset]} with 30% poisoners, {where}.",
            )
            iid = panel(runs, case, "iid", "IID", "smoothed_accuracy")
            yield _Drawing(picture, [iid, panel(runs, case, "non_iid", "Non-IID", non_iid_measure)])

    return drawings


def _lead_panel(axis: str, curve: CostCurve) -> _Panel:
    leads, series, numbers = leads_of(curve), [], []
    for scheme, own in leads.items():
        pairs = list(zip(curve.values, own, strict=True))
        rows = [{axis: value, **interval_columns("lead", lead)} for value, lead in pairs]
        series.append(Series(SCHEME_NAMES[scheme], scheme_style(scheme), list(rows)))
        head = {"scheme": scheme, "axis": axis}
        numbers += [head | {"value": value} | lead._asdict() for value, lead in pairs]

    def plot(panel: Any) -> None:
        panel.axhline(0, color="black", linewidth=0.6)
        plot_against(panel, series, axis, curve.values, "lead")
        panel.set_ylabel("Cost above NOMA (s + J)")

    return _Panel("", plot, numbers)


def _fig9(evidence: Evidence) -> Iterator[_Drawing]:
    def panel(manifest: Any, rows: Any, measure: str) -> _Panel:
        x = x_axis(manifest["axes"])
        numbers = [
            {"scheme": row["scheme"], "axis": x, "value": row[x], "measure": measure}
            | shown_interval(row, common_if_compared(measure, row))._asdict()
            for row in rows
        ]
        return _Panel("", lambda axes: plot_grid(axes, manifest, rows, measure), numbers)

    cells = "each scheme serves"
    if all(COMMON in rows[0] for _, rows in evidence.grids):
        cells = "proposed, no twin and OMA all serve. Random's is over those of them that it serves"
    pictures = {
        "cost": Picture("fig9", f"Total cost, over the cells that {cells}."),
        "outage": Picture(
            "fig9_outage", "The cells that each fails, which the paper does not show."
        ),
    }
    for measure, picture in pictures.items():
        yield _Drawing(picture, [panel(*grid, measure) for grid in evidence.grids])
    if evidence.optima:
        caption = (
            "NOMA's lead over equal shares of the band (OMA) and over the best shares (FDMA), "
            "which the paper does not show. Each is at its optimum, on the cells that all serve."
        )
        yield _Drawing(
            Picture("fig9_fdma", caption), [_lead_panel(*a) for a in evidence.optima.items()]
        )


_DRAWINGS = {
    "fig4": _fig4,
    "fig5": _fig5,
    "fig6": _fig6,
    "fig7": _scheme_comparison("fig7", "mnist", "smoothed_accuracy"),
    "fig8": _scheme_comparison("fig8", "cifar10", "best_accuracy"),
    "fig9": _fig9,
}


def draw_figure(folder: Path, name: str, evidence: Evidence) -> list[Picture]:
    """Write the pictures of one of the paper's figures into `folder`, each with its numbers."""
    pictures = []
    for picture, panels in _DRAWINGS[name](evidence):
        lettered = list(zip("abc", panels, strict=False))
        size_in = (COLUMN_IN, _PANEL_HEIGHT_IN * len(panels) + 0.3)
        with saved_figure(folder / picture.stem, len(panels), 1, [], size_in) as axes:
            for (letter, panel), place in zip(lettered, axes.flat, strict=True):
                panel.plot(place)
                if len(panels) > 1:
                    place.set_title(f"({letter}) {panel.title}", loc="left")
        rows = ({"panel": letter, **row} for letter, panel in lettered for row in panel.rows)
        write_csv(folder / f"{picture.stem}.csv", rows)
        pictures.append(picture)
    return pictures
