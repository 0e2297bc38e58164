"""One look for every figure: colour-blind-safe, legible at a column's width, and in grey."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, MaxNLocator

from jdtfl.engine.files import atomic, remove
from jdtfl.settings.labels import SCHEME_NAMES

COLUMN_IN = 3.5

# Okabe and Ito's palette, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#56B4E9", "#E69F00", "#777777")
MARKERS = ("o", "s", "^", "D", "*", "v", "P", "X", "<", ">", "h", "p")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (3, 1)))

_RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.dpi": 220,
    "savefig.dpi": "figure",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.usetex": False,
}


def text(label: Any) -> str:
    """A user's text, safe from matplotlib's maths and its hiding of labels that start with _."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def line_style(colour: int, dash: int) -> dict[str, Any]:
    return {
        "color": COLOURS[colour % len(COLOURS)],
        "marker": MARKERS[colour % len(MARKERS)],
        "linestyle": DASHES[dash % len(DASHES)],
        "markerfacecolor": "none",
        "markeredgewidth": 0.9,
    }


def scheme_style(scheme: str) -> dict[str, Any]:
    place = list(SCHEME_NAMES).index(scheme)
    return line_style(place, place)


def whole_ticks(panel: Any, most: int = 5) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(most, integer=True))


def plain_log_y(panel: Any, multiples: tuple[int, ...]) -> None:
    """A log axis with plain numbers at these multiples of each power of ten."""
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=multiples))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.minorticks_off()


@contextlib.contextmanager
def figure(
    stem: Path,
    rows: int,
    columns: int,
    files: list[Path],
    size_in: tuple[float, float] | None = None,
) -> Iterator[Any]:
    """The (rows, columns) axes of a figure, saved with a legend as PNG and PDF in `files`."""
    with mpl.rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        width_in = COLUMN_IN if columns == 1 else max(2 * COLUMN_IN + 0.16, 2.3 * columns)
        engine = ConstrainedLayoutEngine()
        drawing = Figure(figsize=size_in or (width_in, 2.2 * rows + 0.5), layout=engine)
        yield (axes := drawing.subplots(rows, columns, squeeze=False))
        _legend_above(drawing, axes)
        # Once for both files. With any engine, saving would also draw each of them twice.
        engine.execute(drawing)
        drawing.set_layout_engine(None)
        for suffix, metadata in ((".png", None), (".pdf", {"CreationDate": None})):
            files.append(stem.with_name(stem.name + suffix))
            with atomic(files[-1]) as partial:
                drawing.savefig(partial, metadata=metadata)


def _legend_above(drawing: Figure, axes: Any) -> None:
    """One legend for all panels, outside them so that it hides no data."""
    entries: dict[str, Any] = {}
    for panel in axes.flat:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        entry_in = 0.6 + 0.062 * max(map(len, entries))
        rows = math.ceil(len(entries) / max(1, int(drawing.get_figwidth() / entry_in)))
        place: Any = "outside upper center"
        columns = math.ceil(len(entries) / rows)
        drawing.legend(entries.values(), entries.keys(), loc=place, ncols=columns)
        drawing.set_figheight(drawing.get_figheight() + 0.16 * (rows - 1))


def remove_figures(folder: Path, *stems: str) -> None:
    """Remove an earlier drawing's files, which may have been split differently."""
    for stem, number, suffix in itertools.product(stems, ("", "-[0-9]"), (".png", ".pdf")):
        for path in folder.glob(stem + number + suffix):
            remove(path)
