"""Comparing schemes on the same cells, by their means over the common cells that all of them serve.

A mean over a scheme's own feasible cells leaves out the hard ones that it fails, and so makes the
scheme that fails most look cheapest. A comparison is stored as work with an id of its own, beside
that of its points. Each of its units holds a tally of the common cells for each point.
"""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jdtfl.engine.grid import VARIANT, Point
from jdtfl.engine.identity import digest_of
from jdtfl.engine.interval_warnings import NOT_COMPARABLE, format_warnings, warnings_in
from jdtfl.settings import Settings
from jdtfl.settings.groups import DRAW_SETTINGS

Row = Mapping[str, Any]

# The axes that choose how a cell is served.
COMPARED_AXES = (
    *("scheme", "solver", "start", "timing", "delivery", "air_power"),
    *("decoding_order", "pairing", VARIANT),
)
COMMON = "common"
# A mean over fewer cells is not shown.
MIN_COMMON_CELLS = 30
UNPAIRED = ("cost", "energy_j", "latency_s", "objective")

NEARLY_ALL = 0.99


def comparisons_of(points: Sequence[Point], ids: Sequence[str]) -> dict[str, list[str]]:
    """Return the ids of the points in each comparison, by the comparison's own id.

    The result is empty if no two points are compared.
    """
    groups: dict[Any, set[str]] = collections.defaultdict(set)
    for point, point_id in zip(points, ids, strict=True):
        place = tuple(v for axis, v in point.coordinates.items() if axis not in COMPARED_AXES)
        cells = tuple(getattr(point.settings, n) for n in (*DRAW_SETTINGS, "selected", "precision"))
        groups[place, cells].add(point_id)
    if all(len(group) == 1 for group in groups.values()):
        return {}
    return {digest_of([COMMON, members]): members for members in map(sorted, groups.values())}


def defining_points(members: Mapping[str, Settings]) -> list[str]:
    """Return the points that must all serve a cell for it to be common.

    `random` is not among them, since it fails by chance.
    """
    return [point for point, own in members.items() if own.scheme != "random"] or list(members)


def mark_not_comparable(rows: Sequence[dict[str, Any]], metrics: Iterable[str] = ()) -> None:
    """Mark the means of `random` as not comparable if they seem to win, in one comparison's rows.

    It fails hard cells more often than easy ones. If it costs the most all the same, its rank is
    right. If not, only its paired differences say how it ranks. That always holds for a user's
    `metrics`, which may rise or fall in hard cells.
    """
    cells = max(row[COMMON] for row in rows)
    highest = {
        total: max(row[total] for row in rows if row[COMMON] == cells)
        for total in ("cost_common_mean", "objective_common_mean")
    }
    for row in (row for row in rows if row[COMMON] < NEARLY_ALL * cells):
        seems_to_win = any(row[total] < rival for total, rival in highest.items())
        names = (f"{name}_{COMMON}" for name in (*(UNPAIRED if seems_to_win else ()), *metrics))
        row["warning"] = format_warnings(warnings_in(row) | dict.fromkeys(names, NOT_COMPARABLE))


def is_common(measure: str) -> bool:
    """Return whether a measure is a mean over the common cells."""
    return measure.endswith(f"_{COMMON}")


def common_if_compared(measure: str, row: Row) -> str:
    """Return a measure's name over the common cells if the row has that, and else `measure`."""
    return f"{measure}_{COMMON}" if f"{measure}_{COMMON}_mean" in row else measure


def lacks_common_cells(manifest: Row) -> bool:
    """Return whether schemes or solvers stand side by side in a folder without comparisons."""
    varied = (len(manifest["axes"].get(axis, ())) > 1 for axis in COMPARED_AXES)
    return manifest["kind"] == "cost" and any(varied) and "comparisons" not in manifest
