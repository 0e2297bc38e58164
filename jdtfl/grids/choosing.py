"""The columns and the rows of a grid's table that a user asks for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jdtfl.cost.comparisons import compared
from jdtfl.settings import SPECS, InputError, unknown_name
from jdtfl.settings.labels import AxisDisplay
from jdtfl.settings.spec import ROUNDING_TOLERANCE

Row = Mapping[str, Any]
_PARTS = ("_mean", "_low", "_high")


def measures_in(row: Row) -> list[str]:
    """The columns, with one name for a mean and its interval."""
    whole = {name.removesuffix("_low") for name in row if name.endswith("_low")}
    stems = (name.rpartition("_")[0] if name.endswith(_PARTS) else name for name in row)
    return list(dict.fromkeys(s if s in whole else n for s, n in zip(stems, row, strict=True)))


def column_called(name: Any, row: Row) -> str:
    """With "cost" for "cost_mean", which has an interval.

    Where schemes are compared, a measure's bare name stands for its mean over the common cells.
    """
    known, wanted = measures_in(row), compared(str(name).strip().lower(), row)
    for spelling in (wanted.removesuffix("_mean"), wanted, f"{wanted}_mean"):
        if spelling in known:
            return spelling
    if wanted not in row:
        raise unknown_name("column", name, known)
    return wanted


def axis_called(name: Any, axes: Mapping[str, Any]) -> str:
    if not axes:
        raise InputError(f"{name!r} is no axis: this grid has none")
    if (axis := str(name).strip().lower()) not in axes:
        raise unknown_name("axis", name, axes)
    return axis


def _matching(axis: str, wanted: Any, manifest: Row) -> Any:
    values, spec = manifest["axes"][axis], SPECS.get(axis)
    if spec and spec.kind in ("quantity", "size", "flag"):
        meant = spec.checked(axis, spec.parsed(axis, wanted) if isinstance(wanted, str) else wanted)
        numbers = (v for v in values if None not in (v, meant))
        found = [v for v in numbers if math.isclose(v, meant, rel_tol=5 * ROUNDING_TOLERANCE)]
        found = [meant] if meant in values else found
    else:
        label = str(getattr(wanted, "__name__", wanted))
        found = [v for v in values if str(v) == label]
        found = found or [v for v in values if str(v).lower() == label.lower()]
    if not found:
        shown = AxisDisplay.of(axis, manifest.get("looks"))
        texts = (
            f"{shown.value(v):g} {shown.symbol}".strip() if type(v) is float else str(v)
            for v in values[:20]
        )
        raise InputError(f"the axis {axis} has no value {wanted!r}, but {', '.join(texts)}")
    return found[0]


def narrowed(manifest: Row, where: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The axes, with only the values that `where` names for some."""
    if not isinstance(where, Mapping):
        raise InputError(f'where takes values by axis, as in {{"selected": 5}}, not {where!r}')
    axes = dict(manifest["axes"])
    for name, wanted in where.items():
        axis, several = axis_called(name, axes), isinstance(wanted, list | tuple | range)
        found = [_matching(axis, each, manifest) for each in (wanted if several else [wanted])]
        axes[axis] = list(dict.fromkeys(found))
    return axes


def rows_within(rows: Sequence[Row], axes: Mapping[str, Sequence[Any]]) -> list[Row]:
    kept = {axis: set(values) for axis, values in axes.items()}
    return [row for row in rows if all(row[axis] in values for axis, values in kept.items())]
