"""A grid's tables, from its manifest and its stored work."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jdtfl.cost import summary as cost_summary
from jdtfl.engine.files import file_digest, read_csv
from jdtfl.engine.folder import WORK, Manifest
from jdtfl.engine.plan import Track
from jdtfl.engine.stopping import StopRule
from jdtfl.engine.store import Store
from jdtfl.faults import INTERVALS, predates
from jdtfl.settings.notes import note
from jdtfl.training import summary as train_summary

Tables = dict[str, list[dict[str, Any]]]

_SUMMARIES: dict[str, Any] = {"cost": cost_summary, "train": train_summary}


def new_tracks(manifest: Manifest) -> dict[str, Track]:
    """A track for each distinct point."""
    cuts, rule = _SUMMARIES[manifest["kind"]].CUTS, StopRule(**manifest["stop"])
    return {p["id"]: Track(p["id"], manifest["trials"], cuts, rule) for p in manifest["points"]}


def _stored_tracks(folder: Path, manifest: Manifest) -> dict[str, Track]:
    """The tracks as far as the folder's work reaches, finished or not."""
    store, tracks = Store(folder / WORK), new_tracks(manifest)
    for point, track in tracks.items():
        stored = store.of_point(point)
        track.advance(stored, _SUMMARIES[manifest["kind"]].summarise)
        track.results |= {unit: stored[unit] for unit in track.stored_ahead(stored)}
    return tracks


def tables_of(manifest: Manifest, tracks: Mapping[str, Track]) -> Tables:
    """Rows by the name of their CSV file, for the points that have any work done."""
    kind = manifest["kind"]
    tables: Tables = {"summary": []} | ({"runs": [], "curves": []} if kind == "train" else {})
    for point in manifest["points"]:
        track, at, label = tracks[point["id"]], point["at"], {"point": point["id"]}
        if not (results := list(track.results.values())):
            continue
        ending = {"stop_reason": track.stop_reason or "unfinished"}
        tables["summary"].append(at | _SUMMARIES[kind].summarise(results) | ending | label)
        if kind == "train":
            tables["runs"] += [
                at | {"trial": u.start} | r["summary"] | label for u, r in track.results.items()
            ]
            tables["curves"] += [at | row | label for row in train_summary.curve_rows(results)]
    return tables


def _correct_intervals(folder: Path, rows: list[dict[str, Any]]) -> None:
    wrong = 0
    for row in rows:
        outages = row["trials"] - row["feasible"] - row["unsolved"]
        right = cost_summary.outage_columns(outages, row["trials"], row["unsolved"])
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
    tables = {name: read_csv(path, text=("point",)) for name, path in paths.items()}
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
