"""The figures' style: legible at a column's width, in grey, and to the colour-blind."""

import contextlib
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from rich.cells import cell_len

from jdtfl.settings.labels import SCHEME_NAMES

COLUMN_IN = 3.5

# Okabe and Ito's palette, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#56B4E9", "#E69F00", "#777777")
MARKERS = ("o", "s", "^", "D", "*", "v", "P", "X", "<", ">", "h", "p")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (3, 1)))
FILLS = ("none", "full", "left", "right", "bottom", "top")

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


def escaped(label: Any) -> str:
    """Escape a user's text, so that matplotlib neither reads $ as maths nor hides a leading _."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def wrapped(label: str, width: int) -> str:
    """Wrap an `escaped` label into lines as wide as this many Latin letters."""
    lines = []
    for line in label.replace(r"\$", "$").split("\n"):
        letters = max(width * len(line) // max(cell_len(line), 1), 1)
        lines += textwrap.wrap(line, letters) if cell_len(line) > width else [line]
    return escaped("\n".join(lines))


def line_style(colour: int, dash: int) -> dict[str, Any]:
    """Return the style with this number of colour and marker, and this number of dash pattern."""
    return {
        "color": COLOURS[colour % len(COLOURS)],
        "marker": MARKERS[colour % len(MARKERS)],
        "linestyle": DASHES[dash % len(DASHES)],
        "fillstyle": FILLS[0],
        "markeredgewidth": 0.9,
    }


def shifted_style(style: dict[str, Any], steps: int) -> dict[str, Any]:
    """Return a style with a later dash pattern and a later fill of its marker.

    The fill tells curves apart where they have no line.
    """
    return style | {
        name: options[(options.index(style[name]) + steps) % len(options)]
        for name, options in (("linestyle", DASHES), ("fillstyle", FILLS))
    }


def paired_style(first: int, second: int) -> dict[str, Any]:
    """Return a style whose colour shows the `first` number, and whose dashes the `second`."""
    return shifted_style(line_style(first, 0), second)


def scheme_style(scheme: str) -> dict[str, Any]:
    """Return the style that a built-in scheme has in every figure."""
    place = list(SCHEME_NAMES).index(scheme)
    return line_style(place, place)


def integer_ticks(panel: Any, max_ticks: int = 5) -> None:
    """Put the ticks of the x axis on integers."""
    panel.xaxis.set_major_locator(MaxNLocator(max_ticks, integer=True))


def plain_log_ticks(axis: Any, multiples: tuple[int, ...]) -> None:
    """Label a logarithmic axis with plain numbers, at these multiples of each power of ten."""
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def plain_log_y(panel: Any, multiples: tuple[int, ...]) -> None:
    """Make the y axis logarithmic, with plain numbers at these multiples of each power of ten."""
    panel.set_yscale("log")
    plain_log_ticks(panel.yaxis, multiples)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply jdtfl's style inside this context."""
    with mpl.rc_context(_RC), without_glyph_warnings():
        yield


@contextlib.contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """Silence matplotlib's warning for each missing character, since one note names them all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|.* does not support .* natively")
        yield
