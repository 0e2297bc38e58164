"""An axis as it was written: a range of values, and the unit and scale to show it in."""

import collections
import decimal
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.schema import SPECS, spec_of
from jdtfl.settings.spec import checked_count
from jdtfl.settings.units import EXACT_ARITHMETIC, ValueWithUnit, parse_value, stored_unit
from jdtfl.system.messages import note

# The "unit" that the user wrote and the "scale" of a range, as far as there are any.
Look = dict[str, str]

_ENTRIES = ("from", "to", "count", "scale")
_SCALES = ("linear", "log")
_EXAMPLE = '{ from = "0 dBm", to = "30 dBm", count = 7 }'


def _end(name: str, value: Any) -> ValueWithUnit:
    spec_of(name).checked(name, spec_of(name).parsed(name, value) if type(value) is str else value)
    if not isinstance(value, str | numbers.Real):
        raise InputError(f"from and to must be one number each, not {value!r}")
    return parse_value(name, str(value))


def _spaced(
    first: ValueWithUnit, last: ValueWithUnit, count: int, scale: str
) -> list[ValueWithUnit]:
    unit = last.unit
    if (first.unit is None) != (unit is None):
        raise InputError("write a unit at both ends, or at neither")
    if unit and first.unit and unit.decibels != first.unit.decibels:
        raise InputError("the values are even in the unit written, so give both ends in one")
    with decimal.localcontext(EXACT_ARITHMETIC):
        low, high = first.number, last.number
        if unit and first.unit:
            ratio = first.unit.size / unit.size
            low = low + 10 * ratio.log10() if unit.decibels else low * ratio
        if scale == "linear":
            return [ValueWithUnit(low + (high - low) * n / (count - 1), unit) for n in range(count)]
        if min(low, high) <= 0:
            raise InputError("a log scale needs both ends above 0")
        step = (high / low) ** (Decimal(1) / (count - 1))
        return [ValueWithUnit(low * step**n, unit) for n in range(count)]


def _rounded(name: str, values: list[float]) -> list[float]:
    whole = list(dict.fromkeys(round(value) for value in values))
    if whole != values:
        shown = ", ".join(map(str, whole[:12])) + ", ..." * (len(whole) > 12)
        note(f"the axis {name} takes whole numbers, so its range is rounded to {shown}")
    return [float(value) for value in whole]


def fewest_values(name: str, given: Any, most: int) -> int:
    """A lower bound on an axis's length, which is quick. What is malformed counts as one."""
    if not isinstance(given, Mapping):
        is_list = type(given) in (list, tuple, range) or getattr(given, "ndim", 0) == 1
        return len(given) if is_list and len(given) <= most else 1
    count = {str(entry).strip().lower(): value for entry, value in given.items()}.get("count")
    if not isinstance(count, int | float) or not 0 < count <= most:
        return 1
    # Rounding merges the values of a range of whole numbers.
    return int(count) if name in SPECS and not SPECS[name].whole else 1


def values_in_range(name: str, table: Mapping[str, Any], most: int) -> tuple[list[float], Look]:
    if spec_of(name).kind not in ("quantity", "size"):
        raise InputError("it is not a number, so list its values")
    for entry in table:
        if entry not in _ENTRIES:
            raise unknown_name("entry of a range", entry, _ENTRIES)
    if missing := [entry for entry in _ENTRIES[:3] if entry not in table]:
        raise InputError(f"the range lacks {missing[0]}. Write it as in {_EXAMPLE}")
    if (scale := str(table.get("scale", _SCALES[0])).strip().lower()) not in _SCALES:
        raise unknown_name("scale", table["scale"], _SCALES)
    first, last = _end(name, table["from"]), _end(name, table["to"])
    if first.stored(name) == last.stored(name):
        raise InputError("from and to are the same")
    if scale == "log" and (last.unit or stored_unit(name)).decibels:
        raise InputError("decibels are logarithmic already: leave out the scale")
    spaced = _spaced(first, last, checked_count("count", table["count"], 2, most), scale)
    values = [value.stored(name) for value in spaced]
    look = {"scale": scale} | ({"unit": last.unit.symbol} if last.unit else {})
    return _rounded(name, values) if spec_of(name).whole else values, look


def look_of_list(name: str, given: Any, values: list[Any]) -> Look:
    """The unit of most of the values, and among equals that of the later ones."""
    if spec_of(name).kind not in ("quantity", "size") or None in values:
        return {}
    texts = [value.strip().strip("\"'") for value in given if isinstance(value, str)]
    units = collections.Counter(
        filter(None, (parse_value(name, text).unit for text in texts[::-1]))
    )
    unit = max(units, key=units.__getitem__, default=None)
    has_no_level = unit and unit.decibels and not stored_unit(name).decibels and 0 in values
    return {"unit": unit.symbol} if unit and not has_no_level else {}
