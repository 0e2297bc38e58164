"""A grid of settings, which is checked whole before anything runs."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from jdtfl.engine.axes import AxisStyle, minimum_length, style_of_list, values_in_range
from jdtfl.engine.plan import UnitSizes
from jdtfl.engine.stopping import Row, StopCriteria, StopRule
from jdtfl.engine.task import WorkUnit
from jdtfl.settings import InputError, Settings, located, unknown_name
from jdtfl.settings.schema import spec_of
from jdtfl.settings.spec import checked_count, checked_seed

MAX_POINTS = 100_000
VARIANT = "variant"

_MAX_LISTED_PARTITIONS = 8  # A longer list is taken for client ids.
_KEYS = (
    "task",
    "trials",
    "seed",
    "sampling",
    "raw",
    "set",
    "axes",
    "variants",
    "baseline",
    "stop",
    "channels",
)


class Point(NamedTuple):
    """One combination of a grid's axes.

    Attributes:
        coordinates: Its value on each axis.
        settings: Its settings.
        baseline: The settings that it is compared with on the same random draws, if any.
    """

    coordinates: dict[str, Any]
    settings: Settings
    baseline: Settings | None


def _check_size(lengths: Iterable[int]) -> None:
    if (count := math.prod(lengths)) > MAX_POINTS:
        raise InputError(f"the grid has {count:,} points or more; the limit is {MAX_POINTS:,}")


@dataclasses.dataclass(frozen=True)
class Grid:
    """The checked contents of a grid file, as `grid_from` returns them.

    Attributes:
        name: The name of the file or preset.
        task, trials, seed, sampling, raw, axes, variants, baseline, stop: The entries of those
            names.
        fixed: The table [set].
        axis_styles: The unit and scale of the axes that have one.
        channels: A user's channels, which only the task reads.
        implied: The defaults that the grid's files or schemes imply.
    """

    name: str
    task: str
    trials: int
    seed: int
    sampling: str
    raw: bool
    fixed: dict[str, Any]
    axes: dict[str, list[Any]]
    variants: dict[str, dict[str, Any]]
    baseline: dict[str, Any]
    stop: StopRule
    axis_styles: dict[str, AxisStyle]
    channels: Any = None
    implied: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def all_axes(self) -> dict[str, list[Any]]:
        """The axes, with the variants as a last one."""
        return {**self.axes, VARIANT: list(self.variants)} if self.variants else self.axes

    def points(self) -> list[Point]:
        """Return every point, with the last axis varying fastest."""
        axes = self.all_axes
        _check_size(map(len, axes.values()))
        products = itertools.product(*axes.values())
        return [self._point(dict(zip(axes, values, strict=True))) for values in products]

    def _point(self, coordinates: dict[str, Any]) -> Point:
        values = {**self.implied, **self.fixed, **coordinates}
        values.update(self.variants.get(values.pop(VARIANT, None), {}))
        place = ", ".join(f"{name} = {value}" for name, value in coordinates.items())
        with located(place and f"at {place}"):
            settings = Settings(**values)
            baseline = settings.replace(**self.baseline) if self.baseline else None
        return Point(coordinates, settings, baseline)


class PointContext(NamedTuple):
    """What a point's rows depend on, apart from the results of its own units.

    Attributes:
        values: Its settings, as a manifest holds them.
        pool_trials: The number of disjoint trials that a user's pool of links is enough for.
        common: Its results on the common trials of its comparison, if it is in one.
    """

    values: Mapping[str, Any] | None = None
    pool_trials: float = math.inf
    common: list[Any] | None = None

    def variance_factor(self, trials: int) -> float:
        """Return by how much a pool's own sampling error may raise the variance of a mean.

        The mean over all cells of a pool is a U-statistic, whose variance is at most that of a mean
        over disjoint cells (W. Hoeffding, Ann. Math. Statist. 19, 1948).
        """
        return 1 + trials / self.pool_trials


class TaskKind(NamedTuple):
    """A value of a grid's `task`, with all that is known of that task without running it.

    Attributes:
        trials_called: The word for its trials in the progress bar.
        default_trials, max_trials: The default and the maximum number of trials of a point.
        samplings: The samplings that it supports, the default first.
        check: A function that refuses a grid that has no meaning for this task.
        unit_sizes: How its trials are cut into work units.
        stops: What its points can stop by.
        summarise: A function from the results of a point's units to its row of the summary.
        details: For each further table, a function from those results to the point's rows.
        printed: For each heading of the console's table: the column, a factor, and the digits.
        labels: For each column: its label in figures, and a factor.
        interpret: A function that completes a unit's result from its point's settings, some of
            which are no part of the stored work.
    """

    trials_called: str
    default_trials: int
    max_trials: int
    samplings: tuple[str, ...]
    check: Callable[[Grid], None]
    unit_sizes: UnitSizes
    stops: StopCriteria
    summarise: Callable[[list[Any], PointContext], Row]
    details: Mapping[str, Callable[[Mapping[WorkUnit, Any], PointContext], Iterable[Row]]]
    printed: Mapping[str, tuple[str, float, int]]
    labels: Mapping[str, tuple[str, float]] = {}
    interpret: Callable[[Any, Mapping[str, Any]], Any] | None = None


def _table(where: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of names and values, not {table!r}")
    lowered = {str(name).strip().lower(): value for name, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{where} has a name twice, in different letter case")
    return lowered


def _value(name: str, value: Any) -> Any:
    spec = spec_of(name)
    is_several = type(value) in (list, tuple) or getattr(value, "shape", None)
    if is_several and not (name == "partition" and len(value) > _MAX_LISTED_PARTITIONS):
        raise InputError(f"{name} takes one value here. To vary it, list it under [axes]")
    # TOML has no null, so text is read as on the command line.
    return spec.checked(name, spec.parsed(name, value) if isinstance(value, str) else value)


def checked_settings(where: str, table: Any) -> dict[str, Any]:
    """Return the checked settings in a table of a grid. `where` names the table in errors."""
    values = _table(where, table)
    if misplaced := [name for name in values if name in _KEYS]:
        raise InputError(f"{misplaced[0]} is not a setting: it belongs above the first [table]")
    return {name: _value(name, value) for name, value in values.items()}


def _listed(name: str, values: Any) -> tuple[Any, AxisStyle | None]:
    """Return an axis's values, still unchecked, and the style of a range."""
    if name in _KEYS:
        raise InputError(f"{name} cannot be an axis: a grid has one, above the first [table]")
    spec_of(name)
    style = None
    if isinstance(values, Mapping):
        with located(f"axis {name}"):
            values, style = values_in_range(name, _table("a range", values), MAX_POINTS)
    if type(values) not in (list, tuple, range) and getattr(values, "ndim", 0) != 1:
        raise InputError(f"axis {name} must be a list, as in {name} = [{values!r}]")
    if not 0 < len(values) <= MAX_POINTS:
        problem = f"is past the limit of {MAX_POINTS:,} values" if len(values) else "is empty"
        raise InputError(f"axis {name} {problem}")
    return values, style


def _axis(name: str, values: Any, style: AxisStyle | None) -> tuple[list[Any], AxisStyle]:
    checked = [_value(name, value) for value in values]
    if len(set(map(str, checked))) < len(checked):
        raise InputError(f"axis {name} lists a value, or a function's name, twice")
    return checked, style or style_of_list(name, values, checked)


def _axes(table: dict[str, Any], pinned: Collection[str]) -> dict[str, tuple[list[Any], AxisStyle]]:
    """Check all axes.

    Too many points are refused first, since checking each value takes seconds.
    """
    varied = [name for name in table if name not in pinned]
    _check_size(minimum_length(name, table[name], MAX_POINTS) for name in varied)
    listed = {name: _listed(name, values) for name, values in table.items()}
    _check_size(len(listed[name][0]) for name in varied)
    return {name: _axis(name, *own) for name, own in listed.items()}


def grid_from(
    contents: Mapping[str, Any],
    name: str,
    kinds: Mapping[str, TaskKind],
    pinned: Collection[str] = (),
) -> Grid:
    """Check the contents of a grid, and return the `Grid`.

    Args:
        contents: What the grid's TOML file holds.
        name: The grid's name.
        kinds: The tasks by name. The first is the default.
        pinned: The axes that are about to be replaced by one value each, and so count as one point.
    """
    contents = _table("a grid", contents)
    for key in contents:
        if key not in _KEYS:
            error = unknown_name("grid entry", key, _KEYS)
            raise InputError(f"{error} Settings go under [set] or [axes].")
    task = str(contents.get("task", next(iter(kinds)))).lower()
    if not (kind := kinds.get(task)):
        raise unknown_name("task", task, kinds)
    sampling = str(contents.get("sampling", kind.samplings[0])).strip().lower()
    if sampling not in kind.samplings:
        if others := [other for other in kinds if sampling in kinds[other].samplings]:
            raise InputError(f"sampling {sampling} is for {others[0]} grids, not for task {task}")
        raise unknown_name("sampling", contents["sampling"], kind.samplings)
    if not isinstance(raw := contents.get("raw", False), bool):
        raise InputError(f"raw must be true or false, not {raw!r}")
    variants = contents.get("variants", {})
    if not isinstance(variants, Mapping):
        raise InputError("variants must be tables, as in [variants.tight]")
    axes = _axes(_table("[axes]", contents.get("axes", {})), pinned)
    grid = Grid(
        name=name,
        task=task,
        trials=checked_count(
            "trials", contents.get("trials", kind.default_trials), 1, kind.max_trials
        ),
        seed=checked_seed(contents.get("seed", 0)),
        sampling=sampling,
        raw=raw,
        fixed=checked_settings("[set]", contents.get("set", {})),
        axes={axis: values for axis, (values, _) in axes.items()},
        variants={str(n): checked_settings(f"[variants.{n}]", v) for n, v in variants.items()},
        baseline=checked_settings("[baseline]", contents.get("baseline", {})),
        stop=StopRule.checked(_table("[stop]", contents.get("stop", {})), kind.stops),
        axis_styles={axis: style for axis, (_, style) in axes.items() if style},
    )
    tables = {"set": grid.fixed, **{f"variants.{n}": v for n, v in grid.variants.items()}}
    for where, table in tables.items():
        if both := sorted(table.keys() & grid.axes.keys()):
            raise InputError(f"{both[0]} is under both [axes] and [{where}]: keep one")
    kind.check(grid)
    return grid
