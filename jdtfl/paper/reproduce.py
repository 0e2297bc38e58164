"""`reproduce`: check everything, estimate the time, run the grids, then draw and judge."""

import functools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax

from jdtfl.data.load import load_data
from jdtfl.engine.compilations import keeping_compilations
from jdtfl.engine.files import write_json
from jdtfl.engine.folder import MANIFEST, Manifest, claimed, new_manifest, result_folder
from jdtfl.engine.grid import Grid, checked_settings
from jdtfl.engine.watch import duration, say, watching
from jdtfl.faults import CORRECTED
from jdtfl.grids.estimate import remaining
from jdtfl.grids.idle import why_idle_everywhere
from jdtfl.grids.jobs import Job, prepare
from jdtfl.grids.run import run_job
from jdtfl.paper.folder import conflict_in, finished_grids, kept_figures
from jdtfl.paper.gather import evidence_of
from jdtfl.paper.plan import ASSUMPTIONS_FOLDER, Request, chosen_figures, grids_of, stated_cases
from jdtfl.paper.report import write_report
from jdtfl.paper.reproduction import GRIDS, PAGE, Reproduction
from jdtfl.settings import InputError, Settings
from jdtfl.settings.idle import asks_for_something, note_idle
from jdtfl.settings.notes import each_note_once
from jdtfl.settings.plain import plain_settings, plain_values
from jdtfl.settings.spec import checked_count, checked_seed
from jdtfl.training.kind import TRAINING

_WORK_NAMES = {"cost": "cells", "mnist": "MNIST runs", "cifar10": "CIFAR-10 runs"}


def _prepared(grids: Mapping[str, Grid], data: Any) -> dict[str, Job]:
    names = sorted({grid.fixed["dataset"] for grid in grids.values() if grid.task == "train"})
    if not isinstance(data, Mapping | str | os.PathLike | None):
        raise InputError('data must be a path, or a dictionary with "mnist" and "cifar10"')
    sources = data if isinstance(data, Mapping) else dict.fromkeys(names, data)
    if missing := [name for name in names if name not in sources]:
        raise InputError(f"data has no entry for {missing[0]!r}")
    # On the device once, for all the grids that use it.
    loaded = {name: jax.device_put(load_data(name, sources[name])) for name in names}
    if len(names) > 1 and data is not None and _same_samples(*loaded.values()):
        raise InputError(
            "the figures need both MNIST and CIFAR-10: point --data at a folder of both"
        )
    return {
        name: prepare(grid, loaded.get(grid.fixed.get("dataset", "")))._replace(name=name)
        for name, grid in grids.items()
    }


def _same_samples(first: Any, second: Any) -> bool:
    """An unnamed .npz passes for whichever data set is asked for."""
    images = first.test_images, second.test_images
    return images[0].shape == images[1].shape and bool((images[0] == images[1]).all())


def _note_idle_options(
    request: Request, data: Any, grids: Mapping[str, Grid], jobs: Mapping[str, Job]
) -> None:
    trains = any(grid.task == "train" for grid in grids.values())
    for option, value in {"data": data, "seeds": request.seeds}.items():
        if value is not None and not trains:
            note_idle(option, "none of these figures trains")
    for name, value in request.settings.items():
        reasons = [why_idle_everywhere(name, grid, jobs[n].points) for n, grid in grids.items()]
        if asks_for_something(name, value) and all(reasons):
            note_idle(name, str(reasons[0]))


def _announce(jobs: Mapping[Path, Job]) -> None:
    say("Compiling, and timing this device for an estimate...")
    if not (work := remaining(jobs)):
        say("Nothing is left to compute.")
        return
    parts = (f"{duration(w.seconds)} for {w.trials:,} {_WORK_NAMES[k]}" for k, w in work.items())
    say(f"Estimated time: {duration(sum(w.seconds for w in work.values()))} ({', '.join(parts)}).")
    say("You can stop at any time: the same command carries on.")


def _run(jobs: Mapping[Path, Job], progress: bool, overwrite: bool) -> None:
    def finish(folder: Path, shown: bool) -> None:
        with claimed(folder):
            run_job(jobs[folder], folder, [], shown, overwrite)

    # These are many and short, so they share one bar.
    short = [folder for folder, job in jobs.items() if job.name.startswith(ASSUMPTIONS_FOLDER)]
    for folder in jobs:
        if folder not in short:
            finish(folder, progress)
    with watching(ASSUMPTIONS_FOLDER, len(short), "grids", progress and bool(short)) as update:
        update(0)
        for done, folder in enumerate(short, start=1):
            finish(folder, shown=False)
            update(done, skipped=done)


def _report(root: Path, manifest: Manifest, figures: Iterable[str], request: Request) -> Manifest:
    evidence = {}
    manifests: dict[str, Manifest] = {}
    for figure in sorted({*figures, *manifest["figures"]}):
        if grids := finished_grids(root, figure, request):
            evidence[figure] = evidence_of(figure, grids, request.settings)
            manifests |= {name: grid.manifest for name, grid in grids.items()}
    manifest = manifest | {"figures": list(evidence), "grids": list(manifests), "complete": True}
    write_report(root / PAGE, manifest, evidence, manifests, stated_cases())
    return manifest


@each_note_once()
@keeping_compilations()
def reproduce(
    only: str | Iterable[str] | None = None,
    *,
    quick: bool = False,
    data: Any = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    seeds: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Reproduction:
    """Make the paper's Figs. 4 to 9, judge its claims, and write both into one HTML page.

    Args:
        only: some of "fig4" to "fig9". Figures that the folder already has stay on the page.
        quick: a rough look, with fewer cells and one short training run a point.
        data: a folder with MNIST and CIFAR-10, or what `train` takes for each, by name.
        settings: values by name that replace the defaults in every grid.
        seed: of all random draws.
        seeds: training runs a point; by default 5 on MNIST and 3 on CIFAR-10.
        out: the result folder; by default results/reproduction or results/reproduction-quick.
        overwrite: replace different results in `out`, where the default is to refuse.
        progress: show an estimate of the time, and progress, on standard error.
    """
    if jax.process_count() > 1:
        raise InputError("reproduce runs on one host. On several, run its presets with run_grid")
    request = Request(
        bool(quick),
        checked_seed(seed),
        None if seeds is None else checked_count("seeds", seeds, 1, TRAINING.max_trials),
        checked_settings("the settings", settings or {}),
    )
    figures = chosen_figures(only)
    grids = {name: grid for figure in figures for name, grid in grids_of(figure, request)}
    jobs = _prepared(grids, data)
    _note_idle_options(request, data, grids, jobs)
    changed = plain_values(dict(sorted(request.settings.items())))
    manifest = new_manifest(
        "reproduction",
        CORRECTED,
        quick=request.quick,
        seed=request.seed,
        changed=changed,
        settings=plain_settings(Settings(), "train") | changed,
    )

    clash = functools.partial(conflict_in, manifest=manifest, figures=figures, jobs=jobs)
    name = "reproduction-quick" if quick else "reproduction"
    with result_folder(out, name, clash, overwrite, progress) as root:
        # The new figures join these only once their grids are done.
        manifest["figures"] = kept_figures(root, manifest, figures)
        write_json(root / MANIFEST, manifest)
        folders = {root / GRIDS / name: job for name, job in jobs.items()}
        if progress:
            _announce(folders)
        _run(folders, progress, overwrite)
        manifest = _report(root, manifest, figures, request)
        write_json(root / MANIFEST, manifest)
    return Reproduction(root, manifest)
