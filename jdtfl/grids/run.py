"""`run_grid`: check, claim a folder, compute what is missing, then write tables and figures."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.cost.chunks import MAX_CHUNK
from jdtfl.engine import hosts, raw
from jdtfl.engine.compilations import keeping_compilations
from jdtfl.engine.execute import Worker, execute
from jdtfl.engine.files import atomic, discard, file_digest, write_csv, write_json
from jdtfl.engine.folder import MANIFEST, WORK, conflict, new_manifest, result_folder
from jdtfl.engine.grid import Grid
from jdtfl.engine.task import Task, Unit
from jdtfl.engine.watch import watching
from jdtfl.faults import CORRECTED
from jdtfl.grids import stored_channels
from jdtfl.grids.display import CAVEATS
from jdtfl.grids.drawn import draw_if_stale
from jdtfl.grids.idle import note_idle_entries
from jdtfl.grids.jobs import Job, last_finished_in, lost, prepare
from jdtfl.grids.results import Results
from jdtfl.grids.sources import KINDS, GridSource, load_grids
from jdtfl.grids.tables import new_tracks, tables_of
from jdtfl.settings import InputError
from jdtfl.settings.parts import Plugin
from jdtfl.settings.spec import checked_count
from jdtfl.system.messages import each_note_once, note


def _keep_channels(job: Job, work: Path) -> None:
    if job.channels and job.manifest["kind"] == "cost":
        work.mkdir(exist_ok=True)
        with atomic(work / stored_channels.name_of(job.channels.source)) as partial:
            np.savez(partial, **stored_channels.arrays_of(job.channels))


def run_job(
    job: Job, folder: Path, remote: Sequence[Worker[Any]], progress: bool, overwrite: bool = False
) -> Results:
    """Compute what `folder` lacks and write its tables. The caller has claimed it."""
    manifest, tracks = job.manifest, new_tracks(job.manifest)
    write_json(folder / MANIFEST, manifest | last_finished_in(folder, manifest))
    _keep_channels(job, folder / WORK)
    raw.restore_uncounted(folder)
    called = KINDS[manifest["kind"]].trials_called
    points = set(job.task.ids)
    with watching(job.name, len(points) * manifest["trials"], called, progress) as update:
        execute(job.task, list(tracks.values()), folder, remote, update)
    counted = [unit for point in points for unit in tracks[point].results]
    if manifest["raw"] and not all(raw.path_of(folder, unit).exists() for unit in counted):
        raise InputError("raw trials from several hosts need a folder that all of them share")
    raw.keep_only(folder, counted if manifest["raw"] else [], delete=overwrite)
    finished_runs = {f"{unit.point}-{unit.start}" for unit in counted}
    for checkpoint in (folder / WORK).glob("*.npz"):
        if checkpoint.stem in finished_runs:
            discard(checkpoint)
    tables = tables_of(manifest, tracks)
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", rows)
    digests = {name: file_digest(folder / f"{name}.csv") for name in tables}
    manifest = manifest | {"complete": True, "tables": digests}
    write_json(folder / MANIFEST, manifest)
    values = (value for point in job.points for value in vars(point.settings).values())
    imported = {v.label: v for v in values if isinstance(v, Plugin) and ":" in v.label}
    return Results(folder, manifest, tables, imported=imported)


def _lead(
    name: str,
    jobs: list[Job],
    out: Any,
    overwrite: bool,
    progress: bool,
    figures: bool,
    team: hosts.Team,
) -> Results:
    group = new_manifest("group", CORRECTED, name=name, grids=[job.name for job in jobs])
    inner = {job.name: job.manifest for job in jobs if len(jobs) > 1}
    layout = {".": group if inner else jobs[0].manifest, **inner}

    def conflict_in(root: Path) -> str | None:
        return next(filter(None, (conflict(root / at, m, lost) for at, m in layout.items())), None)

    with result_folder(out, name, conflict_in, overwrite, progress, inner) as root:
        if len(jobs) == 1:
            results = run_job(jobs[0], root, team.workers, progress, overwrite)
        else:
            write_json(root / MANIFEST, group)
            parts = {
                job.name: run_job(job, root / job.name, team.workers, progress, overwrite)
                for job in jobs
            }
            results = Results(root, group | {"complete": True}, {}, parts)
            write_json(root / MANIFEST, results.manifest)
        if figures:
            draw_if_stale(results)
    return results


def _follow(name: str, jobs: list[Job], out: Any, team: hosts.Team) -> Results:
    """Work for the leader, in the folder that it has chosen unless this host names its own."""
    root = Path(out or Path("results", name)).expanduser()
    known = {job.name: (job.task, set(new_tracks(job.manifest))) for job in jobs}

    def job_of(leaders: Path, units: list[Unit]) -> tuple[Task[Any] | None, Path]:
        nonlocal root
        grouped = len(jobs) > 1
        root = root if out else leaders.parent if grouped else leaders
        task, ids = known.get(leaders.name if grouped else jobs[0].name, (None, set()))
        folder = root / leaders.name if grouped else root
        return task if all(unit.point in ids for unit in units) else None, folder

    team.serve(job_of)
    return Results(root, {"kind": "worker"}, {"summary": []})


@keeping_compilations()
def run_jobs(
    name: str, jobs: list[Job], out: Any, overwrite: bool, progress: bool, figures: bool = True
) -> Results:
    team = hosts.Team(max(job.task.threads for job in jobs))
    if not hosts.is_leader():
        return _follow(name, jobs, out, team)
    try:
        return _lead(name, jobs, out, overwrite, progress, figures, team)
    finally:
        team.dismiss()


def _with_columns(data: Any, columns: Any, grid: Grid) -> Any:
    if grid.task != "train" or grid.channels:
        return data
    from jdtfl.data.load import with_columns  # it imports pyarrow

    return with_columns(data, columns)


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
    sampling: str | None = None,
    channels: Any = None,
    columns: Mapping[str, str] | None = None,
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
        sampling: "random", "sobol" or "rare". It replaces the grid's.
        channels: what `load_channels` takes or returns. They replace the grid's [channels].
        columns: their names in the channels, each with ours. Without channels, those in the data.

    Under `jax.distributed`, call this on every host. Process 0 gets the results, the others an
    empty table.
    """
    entries = {"trials": trials, "seed": seed, "stop": stop, "raw": raw, "sampling": sampling}
    name, grids = load_grids(
        grid, settings or {}, {k: v for k, v in entries.items() if v is not None}, channels, columns
    )
    if chunk is not None:
        chunk = checked_count("chunk", chunk, 1, MAX_CHUNK)
    tasks = {each.task for each in grids}
    if data is not None and "train" not in tasks:
        raise InputError(
            'data is for task = "train", but a cost grid draws its clients. For measured links, '
            "use --channels, or channels="
        )
    jobs = [prepare(each, _with_columns(data, columns, each), chunk) for each in grids]
    if chunk is not None and "cost" not in tasks:
        note("ignoring chunk, which is for cost grids")
    for each, job in zip(grids, jobs, strict=True):
        note_idle_entries(each, job.points)
        if each.channels and each.channels.source["cells"]:
            note(CAVEATS[each.task])
    return run_jobs(name, jobs, out, overwrite, progress, figures)
