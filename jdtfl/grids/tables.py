"""A grid's tables, from its manifest and its stored work."""

import collections
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jdtfl.cost.comparisons import LEAST_COMMON, hide_flattered
from jdtfl.cost.summary import outage_columns, outages_in
from jdtfl.engine.files import file_digest, read_csv
from jdtfl.engine.folder import WORK, Manifest, values_at_points
from jdtfl.engine.grid import Conditions
from jdtfl.engine.plan import Track
from jdtfl.engine.stats import proportion
from jdtfl.engine.stopping import StopRule
from jdtfl.engine.store import Store
from jdtfl.faults import INTERVALS, POOLS, RARE_OUTAGES, UNSERVED, predates
from jdtfl.game.schemes import reported_solver
from jdtfl.grids.sources import KINDS
from jdtfl.system.messages import note

Tables = dict[str, list[dict[str, Any]]]


def new_tracks(manifest: Manifest) -> dict[str, Track[Any]]:
    """A track for each comparison, and then for each distinct point.

    A rule looks only at the error that more trials can shrink, and so not at a pool's own.
    """
    kind, rule = KINDS[manifest["kind"]], StopRule(**manifest["stop"])
    ids = (point["id"] for point in manifest["points"])
    values = dict(zip(ids, values_at_points(manifest), strict=True))

    def reason(point: str, results: list[Any]) -> str | None:
        return rule.reason(kind.summarise(results, Conditions(values[point])), kind.stops)

    def comparisons_reason(results: list[Any]) -> str | None:
        """It goes on until all its means are precise, but holds up no point that counts outages."""
        tallies = {point: [result[point] for result in results] for point in results[0]}
        common = max(sum(tally["moments"]["cost"][0] for tally in own) for own in tallies.values())
        reasons = [reason(point, own) for point, own in tallies.items()]
        has_outages = "outages" in reasons or (rule.metric == "outage" and any(reasons))
        return "compared" if has_outages or all(reasons) or common < LEAST_COMMON else None

    track = functools.partial(Track, trials=manifest["trials"], cuts=kind.cuts)
    tracks: dict[str, Track[Any]] = {}
    comparison_of: dict[str, Track[Any]] = {}
    for comparison, members in manifest.get("comparisons", {}).items():
        own_rule = comparisons_reason if rule else None
        tracks[comparison] = track(comparison, rule=own_rule, weight=len(members) / 2)
        comparison_of |= dict.fromkeys(members, tracks[comparison])
    for point in values:
        own, first = functools.partial(reason, point) if rule else None, comparison_of.get(point)
        tracks[point] = track(point, rule=own, not_before=first, weight=0.5 if first else 1)
    return tracks


def _as_stored(folder: Path, tracks: dict[str, Track[Any]]) -> dict[str, Track[Any]]:
    """The tracks as far as the folder's work reaches, finished or not."""
    store = Store[Any](folder / WORK)
    for point, track in tracks.items():
        stored = store.of_point(point)
        track.advance(stored)
        track.results |= {unit: stored[unit] for unit in track.stored_ahead(stored)}
    return tracks


def _pool_trials(manifest: Manifest, values: Mapping[str, Any]) -> float:
    if not (source := manifest.get("channels")) or source["cells"]:
        return math.inf
    drawn = "selected" if manifest["kind"] == "cost" else "clients"
    return source["links"] / max(values[drawn], manifest["baseline"].get(drawn, 0))


def _solver_used(point: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, str]:
    solver = point.get("solver") or reported_solver(values["scheme"], values["solver"])
    return {"solver_used": solver}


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
    comparisons = manifest.get("comparisons", {}).items()
    compared = {point: tracks[own].results for own, members in comparisons for point in members}
    for point, values in zip(manifest["points"], values_at_points(manifest), strict=True):
        track, at, label = tracks[point["id"]], point["at"], {"point": point["id"]}
        if not (results := track.results):
            continue
        if kind.interpret:
            results = {unit: kind.interpret(result, values) for unit, result in results.items()}
        common = [own[point["id"]] for own in compared[point["id"]].values()] if compared else None
        conditions = Conditions(values, _pool_trials(manifest, values), common)
        ending = _solver_used(point, values) | {"stop_reason": track.stop_reason or "unfinished"}
        summary = kind.summarise(list(results.values()), conditions)
        tables["summary"].append(at | summary | ending | label)
        for name, detail in kind.details.items():
            tables[name] += [at | row | label for row in detail(results, conditions)]
    rows_of = collections.defaultdict(list)
    for row in tables["summary"]:
        rows_of[row["point"]].append(row)
    for _, members in comparisons:
        if rows := [row for point in members for row in rows_of[point]]:
            hide_flattered(rows)
    return {name: _alike(rows) for name, rows in tables.items()}


def _outdated_columns(manifest: Manifest, rows: list[dict[str, Any]]) -> str | None:
    """What is wrong in the tables of an earlier release, although its stored work is right."""
    source = manifest.get("channels")
    if predates(manifest, UNSERVED) and any(row.get("unsolved") for row in rows):
        return "leaves the cells that Algorithm 2 does not serve out of the outage"
    if predates(manifest, POOLS) and source and not source["cells"]:
        return "leaves the pool's own sampling error out of the intervals"
    if predates(manifest, RARE_OUTAGES) and manifest["sampling"] == "rare":
        return "does not allow for the outages that rare sampling may have missed"
    return None


def _summarised_again(folder: Path, manifest: Manifest, tables: Tables, fault: str) -> Tables:
    """From the same trials as the rows have, wherever a rule would stop today."""
    rows, cuts = tables["summary"], KINDS[manifest["kind"]].cuts
    tracks = _as_stored(folder, {r["point"]: Track(r["point"], r["trials"], cuts) for r in rows})
    if not all(track.stop_reason for track in tracks.values()):
        note(f"{folder / 'summary.csv'} {fault}. Run it again before you use its results")
        return tables
    note(f"{folder / 'summary.csv'} {fault}. It is corrected here, and by the same command")
    for row in rows:
        tracks[row["point"]].stop_reason = row["stop_reason"]
    return tables_of(manifest, tracks)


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
        return tables_of(manifest, _as_stored(folder, new_tracks(manifest)))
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
    if fault := _outdated_columns(manifest, tables["summary"]):
        return _summarised_again(folder, manifest, tables, fault)
    points_values = zip(
        tables["summary"], manifest["points"], values_at_points(manifest), strict=True
    )
    for row, point, values in points_values:
        row.update(_solver_used(point, values))
    if manifest["kind"] == "cost" and predates(manifest, INTERVALS):
        _correct_intervals(folder, tables["summary"])
    return tables
