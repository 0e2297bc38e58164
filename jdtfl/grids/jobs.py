"""A checked grid with its task and its manifest, and what it would lose of earlier results."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from jdtfl.cost.task import CostTask
from jdtfl.data.channels.channels import Channels
from jdtfl.data.channels.checks import check_trials, check_use, implied_by
from jdtfl.data.dataset import implied_by_data
from jdtfl.engine.devices import Pace
from jdtfl.engine.folder import (
    DamagedManifestError,
    Manifest,
    lost_points,
    new_manifest,
    read_manifest,
)
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.stopping import StopRule
from jdtfl.engine.task import Task
from jdtfl.faults import CORRECTED, why_redone
from jdtfl.game.schemes import reported_solver
from jdtfl.numerics.platforms import check_compiler
from jdtfl.settings import Settings
from jdtfl.settings.schema import ALWAYS_OPTIMAL_SCHEMES, SOLVER_SCHEMES
from jdtfl.settings.text import plain_settings, plain_value, plain_values
from jdtfl.settings.tracked_settings import has_plugins
from jdtfl.system.installation import require_packages
from jdtfl.system.messages import note

_LAST_FINISHED = "last_finished"


class GridTask(Task[Any], Protocol):
    ids: list[str]  # of the grid's points
    provenance: dict[str, Any]  # for the manifest

    def programs(self, point: str) -> set[Any]:
        """What must be compiled for a point."""

    def pace(self, point: str) -> Pace: ...


class Job(NamedTuple):
    """A checked grid, ready to run."""

    name: str
    task: GridTask
    manifest: Manifest
    points: list[Point]
    channels: Channels | None


def _points(grid: Grid) -> list[Point]:
    points = grid.points()
    every = [settings for point in points for settings in point[1:] if settings]
    if grid.channels:
        check_use(grid.channels, every, grid.task)
    return points


def _implied_solver(grid: Grid) -> dict[str, Any]:
    """TDMA and FDMA have only their optimum, so unless a solver is named, all get theirs."""
    tables = [grid.fixed, grid.baseline, *grid.variants.values()]
    if any("solver" in table for table in (grid.axes, *tables)):
        return {}
    usual = grid.axes.get("scheme", [grid.fixed.get("scheme", "proposed")])
    schemes = [own.get("scheme", s) for own in grid.variants.values() or [{}] for s in usual]
    if grid.task == "cost":  # where `proposed` is every scheme's partner
        schemes += ["proposed", grid.baseline.get("scheme")]
    if not all(
        any(s in kind for s in schemes) for kind in (ALWAYS_OPTIMAL_SCHEMES, SOLVER_SCHEMES)
    ):
        return {}
    note(
        f'{grid.name}: every scheme gets solver = "optimal", since TDMA and FDMA have no other. '
        "To compare them with Algorithm 2, name its solver"
    )
    return {"solver": "optimal"}


def _with_task(grid: Grid, data: Any, chunk: int | None) -> tuple[Grid, list[Point], GridTask]:
    """The grid comes back with the settings that its schemes and its files imply."""
    grid = dataclasses.replace(grid, implied=_implied_solver(grid))
    if grid.task == "cost":
        grid = dataclasses.replace(grid, implied=grid.implied | implied_by(grid.channels, "cost"))
        if grid.channels:
            check_trials(grid.channels, grid.trials, grid.sampling)
        return grid, (points := _points(grid)), CostTask(grid, points, chunk)
    require_packages("training")
    from jdtfl.training.task import TrainTask, datasets_for  # Flax takes a second to import

    loaded = datasets_for(named := grid.points(), data)
    implied = implied_by_data(loaded.values(), [point.settings for point in named])
    implied |= implied_by(grid.channels, "train")
    grid = dataclasses.replace(grid, implied=grid.implied | implied)
    return grid, (points := _points(grid)), TrainTask(grid, points, loaded)


def prepare(grid: Grid, data: Any = None, chunk: int | None = None) -> Job:
    check_compiler()
    grid, points, task = _with_task(grid, data, chunk)
    # Not Settings(**grid.fixed): those may be valid only together with an axis's values.
    shared = plain_settings(Settings(), grid.task)
    is_plugged = any(has_plugins(*point[1:]) for point in points)  # a part may read any setting
    shared |= {
        name: value
        for name, value in plain_values(grid.implied | grid.fixed).items()
        if name in shared or is_plugged
    }
    manifest = new_manifest(
        grid.task,
        CORRECTED,
        name=grid.name,
        seed=grid.seed,
        sampling=grid.sampling,
        trials=grid.trials,
        precision=" and ".join(sorted({point.settings.precision for point in points})),
        settings={name: value for name, value in shared.items() if name not in grid.axes},
        axes={
            axis: [plain_value(axis, v) for v in values] for axis, values in grid.all_axes.items()
        },
        looks=grid.looks,
        variants={name: plain_values(values) for name, values in grid.variants.items()},
        baseline=plain_values(grid.baseline),
        stop=dataclasses.asdict(grid.stop),
        raw=grid.raw,
        **task.provenance,
        **({"channels": grid.channels.source} if grid.channels else {}),
        points=[
            {
                "id": i,
                "at": plain_values(p.coordinates),
                "solver": reported_solver(p.settings.scheme, p.settings.solver),
            }
            for i, p in zip(task.ids, points, strict=True)
        ],
    )
    return Job(grid.name, task, manifest, points, grid.channels)


def _last_finished(manifest: Manifest) -> dict[str, Any] | None:
    if manifest["complete"]:
        return {name: manifest[name] for name in ("trials", "stop")}
    return manifest.get(_LAST_FINISHED)


def last_finished_in(folder: Path, new: Manifest) -> Manifest:
    """The entry by which an interrupted top-up remembers the finished run that it extends."""
    try:
        old = read_manifest(folder)
        extends = old and old["kind"] == new["kind"] and not lost(old, new)
        return {_LAST_FINISHED: _last_finished(old)} if old and extends else {}
    except (DamagedManifestError, KeyError, TypeError):
        return {}


def lost(old: Manifest, new: Manifest) -> str | None:
    """What the old results of a grid or a group of them hold that the new would not."""
    if old["kind"] == "group":
        return None if set(old["grids"]) <= set(new["grids"]) else "other grids"
    if reason := lost_points(old, new, why_redone):
        return reason
    if finished := _last_finished(old):
        if finished["trials"] > new["trials"]:
            return f"it has {finished['trials']:,} trials a point"
        if not StopRule(**new["stop"]).stops_no_sooner_than(StopRule(**finished["stop"])):
            return "it has a stricter stop rule"
    return "it has raw trials" if old["raw"] and not new["raw"] else None
