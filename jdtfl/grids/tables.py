"""A grid's tables, from its manifest and its stored work."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jdtfl.cost.summary import outage_columns, outages_in
from jdtfl.engine.files import file_digest, read_csv
from jdtfl.engine.folder import WORK, Manifest, values_at_points
from jdtfl.engine.plan import Track
from jdtfl.engine.stats import proportion
from jdtfl.engine.stopping import StopRule
from jdtfl.engine.store import Store
from jdtfl.faults import INTERVALS, predates
from jdtfl.grids.sources import KINDS
from jdtfl.settings.notes import note

Tables = dict[str, list[dict[str, Any]]]


def new_tracks(manifest: Manifest) -> dict[str, Track[Any]]:
    """A track for each distinct point."""
    kind, rule = KINDS[manifest["kind"]], StopRule(**manifest["stop"])
    reason = (lambda results: rule.reason(kind.summarise(results), kind.stops)) if rule else None
    ids = (point["id"] for point in manifest["points"])
    return {point: Track(point, manifest["trials"], kind.cuts, reason) for point in ids}


def _stored_tracks(folder: Path, manifest: Manifest) -> dict[str, Track[Any]]:
    """The tracks as far as the folder's work reaches, finished or not."""
    store, tracks = Store[Any](folder / WORK), new_tracks(manifest)
    for point, track in tracks.items():
        stored = store.of_point(point)
        track.advance(stored)
        track.results |= {unit: stored[unit] for unit in track.stored_ahead(stored)}
    return tracks


def _alike(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Work that was stored before a column was added has no value for it, nor has a point without
    the setting that adds it."""
    layouts = sorted(dict.fromkeys(map(tuple, rows)), key=len, reverse=True)
    blank = {name: math.nan for layout in layouts for name in layout}
    return rows if len(layouts) == 1 else [blank | row for row in rows]


def tables_of(manifest: Manifest, tracks: Mapping[str, Track[Any]]) -> Tables:
    """Rows by the name of their CSV file, for the points that have any work done."""
    kind = KINDS[manifest["kind"]]
    tables: Tables = {name: [] for name in ("summary", *kind.details)}
    for point, values in zip(manifest["points"], values_at_points(manifest), strict=True):
        track, at, label = tracks[point["id"]], point["at"], {"point": point["id"]}
        if not (results := track.results):
            continue
        if kind.interpret:
            results = {unit: kind.interpret(result, values) for unit, result in results.items()}
        ending = {"stop_reason": track.stop_reason or "unfinished"}
        tables["summary"].append(at | kind.summarise(list(results.values())) | ending | label)
        for name, detail in kind.details.items():
            tables[name] += [at | row | label for row in detail(results)]
    return {name: _alike(rows) for name, rows in tables.items()}


def _correct_intervals(folder: Path, rows: list[dict[str, Any]]) -> None:
    wrong = 0
    for row in rows:
        right = outage_columns(proportion(outages_in(row), row["trials"], row["unsolved"]))
        if not all(math.isclose(row[name], end, rel_tol=1e-6) for name, end in right.items()):
            wrong += 1
            row |= right
    if wrong:
        note(
            f"{folder / 'summary.csv'} has a wrong outage interval in {wrong} of its rows. It is "
            "corrected here, and the same command corrects the file without computing"
        )


def read_tables(folder: Path, manifest: Manifest) -> Tables:
    """From the CSV files, or from the stored work if they are missing or were edited."""
    paths = {name: folder / f"{name}.csv" for name in manifest.get("tables", ())}
    if not paths or any(
        file_digest(path) != manifest["tables"][name] for name, path in paths.items()
    ):
        return tables_of(manifest, _stored_tracks(folder, manifest))
    # The manifest has the axes' values with their types, which CSV cannot keep.
    tables = {name: read_csv(path, text=("point", "warning")) for name, path in paths.items()}
    for rows in tables.values():
        points, last = iter(manifest["points"]), None
        for row in rows:
            # A point's rows follow one another, with the trial or round counting up.
            position = (row["point"], row.get("trial", row.get("round", 0)))
            if last is None or position[0] != last[0] or position[1] <= last[1]:
                point = next(points)
            row.update(point["at"])
            last = position
    if manifest["kind"] == "cost" and predates(manifest, INTERVALS):
        _correct_intervals(folder, tables["summary"])
    return tables
