"""Labels that would overlap are moved, rotated, wrapped or thinned out."""

import itertools
import math
from typing import Any

from matplotlib.ticker import FixedLocator, NullFormatter
from rich.cells import cell_len

from jdtfl.plotting.style import wrapped

# These matplotlib ids mark an axis whose labels must all stay, and a note that may be moved.
CATEGORY_AXIS, MOVABLE_NOTE = "names", "count"

_GAP_PT = 2.0
_ROTATIONS_DEG = (25, 45, 90)
_SHORTEST_LINE, _LONGEST_ROTATED = 8, 24


def _pixels(artist: Any, points: float) -> float:
    return points * artist.figure.dpi / 72


def _shown_ticks(axis: Any, minor: bool = False) -> list[tuple[float, Any]]:
    """Return the value and the label of each visible tick, in order."""
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_ticklocs(minor=minor), axis.get_ticklabels(minor=minor), strict=False)
    return sorted((t for t in ticks if low <= t[0] <= high and t[1].get_text()), key=lambda t: t[0])


def _overlap(labels: list[Any]) -> bool:
    boxes = [label.get_window_extent().padded(_pixels(label, _GAP_PT) / 2) for label in labels]
    return any(first.overlaps(second) for first, second in itertools.pairwise(boxes))


def _relabel(axis: Any, names: list[str]) -> list[Any]:
    axis.set_ticks(axis.get_ticklocs(), names)
    return [label for _, label in _shown_ticks(axis)]


def _fit_categories(axis: Any, labels: list[Any]) -> None:
    """Wrap the names of categories if no word must break, or else rotate them just enough."""
    low, high = axis.get_view_interval()
    spacing, names = axis.axes.bbox.width / abs(high - low), [label.get_text() for label in labels]
    widths = (
        label.get_window_extent().width / max(cell_len(label.get_text()), 1) for label in labels
    )
    letters = int((spacing - _pixels(axis, 2 * _GAP_PT)) / max(widths))
    words = (word for name in names for word in name.split() if word.isascii())
    fits = letters >= max([_SHORTEST_LINE, *map(len, words)])
    if fits and not _overlap(_relabel(axis, [wrapped(name, letters) for name in names])):
        return
    labels = _relabel(axis, [wrapped(name, _LONGEST_ROTATED) for name in names])
    height = max(label.get_window_extent().height for label in labels) + _pixels(axis, _GAP_PT)
    angle = next(
        (a for a in _ROTATIONS_DEG if spacing * math.sin(math.radians(a)) >= height),
        _ROTATIONS_DEG[-1],
    )
    for label in labels:
        label.set(rotation=angle, ha="right", va="center" if angle == 90 else "top")
        label.set_rotation_mode("anchor")
        if spacing < height:
            label.set_fontsize(label.get_fontsize() * spacing / height)


def _space_ticks(axis: Any, is_categorical: bool) -> bool:
    """Make an axis's tick labels fit, and return whether they changed."""
    major, minor = _shown_ticks(axis), _shown_ticks(axis, minor=True)
    labels = [label for _, label in major]
    if minor and _overlap([label for _, label in sorted(major + minor, key=lambda t: t[0])]):
        axis.set_minor_formatter(NullFormatter())
    if not labels or labels[0].get_rotation() or not _overlap(labels):
        return False
    if is_categorical:
        _fit_categories(axis, labels)
    else:
        step = next(step for step in itertools.count(2) if not _overlap(labels[::step]))
        axis.set_major_locator(FixedLocator([value for value, _ in major[::step]]))
    return True


def wrap_within(label: Any, max_pixels: float) -> bool:
    """Wrap a label that is longer than `max_pixels`, and return whether it changed."""
    box = label.get_window_extent()
    if (length := box.height if label.get_rotation() else box.width) <= max_pixels:
        return False
    longest = max(map(cell_len, label.get_text().split("\n")))
    label.set_text(wrapped(label.get_text(), max(int(0.95 * longest * max_pixels / length), 12)))
    return True


def _stack_notes(panel: Any) -> None:
    placed: list[Any] = []
    for label in (each for each in panel.texts if each.get_gid() == MOVABLE_NOTE):
        while any(map(label.get_window_extent().overlaps, placed)):
            across, up = label.xyann
            label.xyann = across, up + label.get_fontsize() / 2
        placed.append(label.get_window_extent())


def resolve_overlaps(panel: Any) -> bool:
    """Separate a panel's labels, and return whether the figure needs a new layout."""
    spare = _pixels(panel, 24)  # A label may reach into the margins of the ticks.
    changes = [
        _space_ticks(panel.xaxis, panel.xaxis.get_gid() == CATEGORY_AXIS),
        panel.yaxis.get_gid() != CATEGORY_AXIS and _space_ticks(panel.yaxis, False),
        wrap_within(panel.xaxis.label, panel.bbox.width + spare),
        wrap_within(panel.yaxis.label, panel.bbox.height + spare),
        wrap_within(panel.title, panel.bbox.width + spare),
    ]
    _stack_notes(panel)
    return any(changes)
