"""`run_grid`: check, claim a folder, compute what is missing, then write tables and figures."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jdtfl.cost.task import CostTask
from jdtfl.engine import devices, hosts, raw
from jdtfl.engine.execute import Worker, execute
from jdtfl.engine.files import file_digest, write_csv, write_json
from jdtfl.engine.folder import (
    MANIFEST,
    WORK,
    Manifest,
    choose_folder,
    claimed,
    conflict,
    new_manifest,
)
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.identity import forget_traces, plain_settings, plain_value
from jdtfl.engine.store import Store
from jdtfl.engine.watch import say, watching
from jdtfl.grids.idle import note_idle_entries
from jdtfl.grids.results import Results
from jdtfl.grids.sources import GridSource, load_grids
from jdtfl.grids.tables import new_tracks, tables_of
from jdtfl.settings import InputError, Settings
from jdtfl.settings.notes import each_note_once, note
from jdtfl.settings.spec import checked_count


class Job(NamedTuple):
    """A checked grid, ready to run."""

    name: str
    task: Any
    manifest: Manifest
    points: list[Point]


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain_value(name, value) for name, value in values.items()}


def prepare(grid: Grid, data: Any = None, chunk: int | None = None) -> Job:
    points = grid.points()
    forget_traces(settings for point in points for settings in point[1:])
    if grid.task == "cost":
        task: Any = CostTask(grid, points, chunk)
    else:
        from jdtfl.training.task import TrainTask  # Flax takes a second to import

        task = TrainTask(grid, points, data)
    # Not Settings(**grid.fixed): those may be valid only together with an axis's values.
    shared = plain_settings(Settings(), grid.task)
    shared |= {name: value for name, value in _plain(grid.fixed).items() if name in shared}
    manifest = new_manifest(
        grid.task,
        name=grid.name,
        seed=grid.seed,
        trials=grid.trials,
        precision=" and ".join(sorted({point.settings.precision for point in points})),
        settings={name: value for name, value in shared.items() if name not in grid.axes},
        axes={
            axis: [plain_value(axis, v) for v in values] for axis, values in grid.all_axes.items()
        },
        variants={name: _plain(values) for name, values in grid.variants.items()},
        baseline=_plain(grid.baseline),
        stop=dataclasses.asdict(grid.stop),
        raw=grid.raw,
        **task.provenance,
        points=[
            {"id": i, "at": _plain(p.coordinates)} for i, p in zip(task.ids, points, strict=True)
        ],
    )
    return Job(grid.name, task, manifest, points)


def run_job(job: Job, folder: Path, remote: Sequence[Worker], progress: bool) -> Results:
    """Compute what `folder` lacks and write its tables. The caller has claimed it."""
    manifest, tracks = job.manifest, new_tracks(job.manifest)
    job.task.folder = folder
    with Store(folder / WORK) as store:
        write_json(folder / MANIFEST, manifest)
        unit = "trials" if manifest["kind"] == "cost" else "runs"
        with watching(job.name, len(tracks) * manifest["trials"], unit, progress) as update:
            execute(list(tracks.values()), job.task, store, remote, update)
    counted = [unit for track in tracks.values() for unit in track.results]
    if manifest["raw"] and not all(raw.path_of(folder, unit).exists() for unit in counted):
        raise InputError("raw trials from several hosts need an --out that all of them share")
    raw.keep_only(folder, counted if manifest["raw"] else [])
    for checkpoint in (folder / WORK).glob("*.npz"):
        if checkpoint.stem.partition("-")[0] in tracks:
            checkpoint.unlink()
    tables = tables_of(manifest, tracks)
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", rows)
    digests = {name: file_digest(folder / f"{name}.csv") for name in tables}
    manifest = manifest | {"complete": True, "tables": digests}
    write_json(folder / MANIFEST, manifest)
    return Results(folder, manifest, tables)


def _lead(
    name: str,
    jobs: list[Job],
    out: Any,
    overwrite: bool,
    progress: bool,
    figures: bool,
    team: hosts.Team,
) -> Results:
    group = new_manifest("group", name=name, grids=[job.name for job in jobs])

    def layout(root: Path) -> list[tuple[Path, Manifest]]:
        if len(jobs) == 1:
            return [(root, jobs[0].manifest)]
        return [(root, group), *((root / job.name, job.manifest) for job in jobs)]

    def conflict_in(root: Path) -> str | None:
        return next(filter(None, (conflict(*entry) for entry in layout(root))), None)

    root = choose_folder(out, name, conflict_in, overwrite)
    with contextlib.ExitStack() as locks:
        for folder, _ in layout(root):
            locks.enter_context(claimed(folder))
        # Another run may have come and gone before the locks were taken.
        choose_folder(root, name, conflict_in, overwrite)
        if progress:
            say(f"Device: {devices.describe_devices()}. Results go to {root}")
        if len(jobs) == 1:
            results = run_job(jobs[0], root, team.workers, progress)
        else:
            write_json(root / MANIFEST, group)
            parts = {
                job.name: run_job(job, root / job.name, team.workers, progress) for job in jobs
            }
            results = Results(root, group | {"complete": True}, {}, parts)
            write_json(root / MANIFEST, results.manifest)
        if figures:
            results.plot()
    return results


def run_jobs(
    name: str, jobs: list[Job], out: Any, overwrite: bool, progress: bool, figures: bool = True
) -> Results:
    devices.keep_compilations()
    team = hosts.Team(max(job.task.threads for job in jobs))
    if hosts.is_leader():
        try:
            return _lead(name, jobs, out, overwrite, progress, figures, team)
        finally:
            team.dismiss()
    root = Path(out or Path("results", name)).expanduser()
    for job in jobs:
        job.task.folder = root if len(jobs) == 1 else root / job.name
    team.serve({point: job.task.compute for job in jobs for point in job.task.ids})
    return Results(root, {"kind": "worker"}, {"summary": []})


@each_note_once()
def run_grid(
    grid: GridSource = "fig9",
    *,
    settings: Mapping[str, Any] | None = None,
    trials: int | None = None,
    seed: int | None = None,
    stop: Mapping[str, Any] | None = None,
    raw: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    data: Any = None,
    chunk: int | None = None,
    progress: bool = True,
    figures: bool = True,
) -> Results:
    """Run a grid, or what its folder still lacks, and return the summary.

    Args:
        grid: a preset's name, a TOML file, or the dictionary that such a file would hold.
        settings: values by name that replace the grid's, as `--set` does.
        trials, seed, stop, raw: replace the grid's entries of the same name.
        out: the result folder; by default results/NAME.
        overwrite: replace different results in `out`, where the default is to refuse.
        data: for a training grid, a path or a `Dataset`.
        chunk: cells that each device solves at once; by default, what fits it.
        progress: show the device and a progress bar on standard error.
        figures: draw the figures.

    Under `jax.distributed`, call this on every host. Process 0 gets the results, the others an
    empty table.
    """
    entries = {"trials": trials, "seed": seed, "stop": stop, "raw": raw}
    name, grids = load_grids(
        grid, settings or {}, {k: v for k, v in entries.items() if v is not None}
    )
    if chunk is not None:
        chunk = checked_count("chunk", chunk, 1, devices.MAX_CHUNK)
    jobs = [prepare(each, data, chunk) for each in grids]
    tasks = {each.task for each in grids}
    if data is not None and "train" not in tasks:
        note('ignoring data, which is for task = "train": a cost grid draws its clients')
    if chunk is not None and "cost" not in tasks:
        note("ignoring chunk, which is for cost grids")
    for each, job in zip(grids, jobs, strict=True):
        note_idle_entries(each, job.points)
    return run_jobs(name, jobs, out, overwrite, progress, figures)
