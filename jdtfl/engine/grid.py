"""A grid of settings, checked whole before anything runs."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jdtfl.engine.stopping import StopRule
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.idle import has_fixed_rate
from jdtfl.settings.schema import spec_of
from jdtfl.settings.spec import checked_count

MAX_POINTS = 100_000
MAX_TRIALS = {"cost": 10**12, "train": 10_000}
DEFAULT_TRIALS = {"cost": 100_000, "train": 3}
MAX_SEED = 2**53
VARIANT = "variant"

_KEYS = ("task", "trials", "seed", "raw", "set", "axes", "variants", "baseline", "stop")


class Point(NamedTuple):
    coordinates: dict[str, Any]  # a value for each axis
    settings: Settings
    baseline: Settings | None  # what this point is compared with, on the same draws


@dataclasses.dataclass(frozen=True)
class Grid:
    """The checked contents of a grid file. Build one with `grid_from`."""

    name: str
    task: str
    trials: int
    seed: int
    raw: bool
    fixed: dict[str, Any]
    axes: dict[str, list[Any]]
    variants: dict[str, dict[str, Any]]
    baseline: dict[str, Any]
    stop: StopRule

    @property
    def all_axes(self) -> dict[str, list[Any]]:
        return {**self.axes, VARIANT: list(self.variants)} if self.variants else self.axes

    def points(self) -> list[Point]:
        """Every point, with the last axis varying fastest."""
        axes = self.all_axes
        if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"the grid has {count:,} points; the limit is {MAX_POINTS:,}")
        products = itertools.product(*axes.values())
        points = [self._point(dict(zip(axes, values, strict=True))) for values in products]
        if self.task == "train":
            self._check_rates(points)
        return points

    def _check_rates(self, points: list[Point]) -> None:
        rates: dict[Any, float] = {}
        for settings in filter(has_fixed_rate, (point.settings for point in points)):
            rate = rates.setdefault(settings.optimiser, settings.learning_rate)
            if rate != settings.learning_rate:
                raise InputError(
                    "learning_rate varies, but a ready-made optimiser has its own rate, so the "
                    "rows would be equal. Pass a function of the rate, as in optimiser=optax.adam"
                )

    def _point(self, coordinates: dict[str, Any]) -> Point:
        values = {**self.fixed, **coordinates}
        values.update(self.variants.get(values.pop(VARIANT, None), {}))
        try:
            settings = Settings(**values)
            baseline = settings.replace(**self.baseline) if self.baseline else None
        except InputError as error:
            place = ", ".join(f"{name} = {value}" for name, value in coordinates.items())
            raise InputError(f"at {place}: {error}" if place else str(error)) from None
        return Point(coordinates, settings, baseline)


def _table(where: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of names and values, not {table!r}")
    lowered = {str(name).strip().lower(): value for name, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{where} has a name twice, in different letter case")
    return lowered


def _value(name: str, value: Any) -> Any:
    spec = spec_of(name)
    if type(value) in (list, tuple) or getattr(value, "shape", None):
        raise InputError(f"{name} takes one value here. To vary it, list it under [axes]")
    # TOML has no null, so text is read as on the command line.
    return spec.checked(name, spec.parsed(name, value) if isinstance(value, str) else value)


def checked_settings(where: str, table: Any) -> dict[str, Any]:
    values = _table(where, table)
    if misplaced := [name for name in values if name in _KEYS]:
        raise InputError(f"{misplaced[0]} is not a setting: it belongs above the first [table]")
    return {name: _value(name, value) for name, value in values.items()}


def _axis(name: str, values: Any, task: str) -> list[Any]:
    if spec_of(name).training_only and task != "train":
        raise InputError(f'{name} has no effect on a cost grid. Did you mean task = "train"?')
    if type(values) not in (list, tuple, range) and getattr(values, "ndim", 0) != 1:
        raise InputError(f"axis {name} must be a list, as in {name} = [{values!r}]")
    if not 0 < len(values) <= MAX_POINTS:
        problem = f"is past the limit of {MAX_POINTS:,} values" if len(values) else "is empty"
        raise InputError(f"axis {name} {problem}")
    checked = [_value(name, value) for value in values]
    if len(set(map(str, checked))) < len(checked):
        raise InputError(f"axis {name} lists a value, or a function's name, twice")
    return checked


def grid_from(contents: Mapping[str, Any], name: str) -> Grid:
    """Check a grid, given as the dictionary that its TOML file would hold."""
    contents = _table("a grid", contents)
    for key in contents:
        if key not in _KEYS:
            error = unknown_name("grid entry", key, _KEYS)
            raise InputError(f"{error} Settings go under [set] or [axes].")
    task = str(contents.get("task", "cost")).lower()
    if task not in MAX_TRIALS:
        raise unknown_name("task", task, MAX_TRIALS)
    if not isinstance(raw := contents.get("raw", False), bool):
        raise InputError(f"raw must be true or false, not {raw!r}")
    variants = contents.get("variants", {})
    if not isinstance(variants, Mapping):
        raise InputError("variants must be tables, as in [variants.tight]")
    axes = _table("[axes]", contents.get("axes", {}))
    grid = Grid(
        name=name,
        task=task,
        trials=checked_count(
            "trials", contents.get("trials", DEFAULT_TRIALS[task]), 1, MAX_TRIALS[task]
        ),
        seed=checked_count("seed", contents.get("seed", 0), 0, MAX_SEED - 1),
        raw=raw,
        fixed=checked_settings("[set]", contents.get("set", {})),
        axes={axis: _axis(axis, values, task) for axis, values in axes.items()},
        variants={str(n): checked_settings(f"[variants.{n}]", v) for n, v in variants.items()},
        baseline=checked_settings("[baseline]", contents.get("baseline", {})),
        stop=StopRule.checked(_table("[stop]", contents.get("stop", {})), task),
    )
    for where, table in {
        "set": grid.fixed,
        **{f"variants.{n}": v for n, v in grid.variants.items()},
    }.items():
        if both := sorted(table.keys() & grid.axes.keys()):
            raise InputError(f"{both[0]} is under both [axes] and [{where}]: keep one")
    if task == "train" and grid.baseline:
        raise InputError(
            "[baseline] is for cost grids. Pair training runs by the trial in runs.csv"
        )
    if "precision" in grid.baseline:
        raise InputError("[baseline] cannot change precision")
    return grid
