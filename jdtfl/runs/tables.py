"""A grid's tables, from its manifest and its stored work."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jdtfl.sweep.cost_task import CostTask
from jdtfl.sweep.folder import WORK, Manifest
from jdtfl.sweep.plan import Track
from jdtfl.sweep.stopping import StopRule
from jdtfl.sweep.store import Store

TABLES = ("summary.csv",)


def task_class(kind: str) -> Any:
    return CostTask


def new_tracks(manifest: Manifest) -> dict[str, Track]:
    """A track for each distinct point."""
    cuts, rule = task_class(manifest["kind"]).cuts, StopRule(**manifest["stop"])
    return {p["id"]: Track(p["id"], manifest["trials"], cuts, rule) for p in manifest["points"]}


def stored_tracks(folder: Path, manifest: Manifest) -> dict[str, Track]:
    """The tracks as far as the folder's work reaches, finished or not."""
    store, tracks = Store(folder / WORK), new_tracks(manifest)
    for point, track in tracks.items():
        stored = store.of_point(point)
        track.advance(stored, task_class(manifest["kind"]).summarise)
        track.results |= {unit: stored[unit] for unit in track.stored_ahead(stored)}
    return tracks


def summary_rows(
    folder: Path, manifest: Manifest, tracks: Mapping[str, Track] | None = None
) -> list[dict[str, Any]]:
    """A row for each point that has any work done."""
    tracks = tracks or stored_tracks(folder, manifest)
    summarise = task_class(manifest["kind"]).summarise
    return [
        point["at"]
        | summarise(list(track.results.values()))
        | {"stop_reason": track.stop_reason or "unfinished", "point": point["id"]}
        for point in manifest["points"]
        if (track := tracks[point["id"]]).results
    ]
