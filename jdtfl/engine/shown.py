"""Values and intervals as text, with no digit that matters cut off."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jdtfl.engine.doubts import LOWER_BOUND, NOT_COMPARABLE, TOO_FEW, advice_on, doubts_in
from jdtfl.engine.stats import interval_in

_MOST_EXTRA_DIGITS = 4
_REMARKS = {
    LOWER_BOUND: (
        ">= A lower bound: runs that ended first count with all their rounds. Raise rounds."
    ),
    TOO_FEW: "Where too few cells are common, run more trials or drop the scheme that fails most.",
    NOT_COMPARABLE: (
        "Not comparable: random leaves out hard cells and would seem to win. "
        "Rank it by its paired difference from proposed."
    ),
}


class Number(str):
    """A number's text, as opposed to a user's."""


def shown(value: Any) -> str:
    if isinstance(value, float):
        return Number("-" if math.isnan(value) else f"{value:.5g}")
    if isinstance(value, int) and not isinstance(value, bool):
        return Number(value)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def with_interval(
    row: Mapping[str, Any], name: str, factor: float = 1, digits: int | None = 3
) -> str:
    """A mean and the larger half of its interval, with a ? if that is in doubt.

    With None for `digits` it has an exponent, and a mean of 0 is shown by its upper bound.
    """
    interval, doubts = interval_in(row, name, factor), doubts_in(row)
    mean, half, mark = interval.mean, interval.half, " ?" * (name in doubts)
    if doubts.get(name) == TOO_FEW:
        return "too few common"
    if doubts.get(name) == NOT_COMPARABLE:
        return NOT_COMPARABLE
    if math.isnan(mean):
        return Number("-")
    if doubts.get(name) == LOWER_BOUND:
        return Number(f">= {mean:.{digits}f}")
    if digits is None and mean == 0:
        return Number(f"< {interval.high:.1e}{mark}")
    if digits is None and half > mean:  # ± would reach below zero, and hide the lower end
        return Number(f"{mean:.2e} [{interval.low:.1e}, {interval.high:.1e}]{mark}")
    if digits is None or not (mean == 0 or 1e-3 <= abs(mean) < 1e7):
        styles = ".2e", ".1e"
    else:
        # An interval must not look as if it had no width, unless that is only rounding.
        needed = -math.floor(math.log10(half)) if 0 < half < math.inf else 0
        styles = (f".{needed if 0 < needed - digits <= _MOST_EXTRA_DIGITS else digits}f",) * 2
    spread = "" if math.isnan(half) else f" ± {half:{styles[1]}}{mark}"
    return Number(f"{mean:{styles[0]}}{spread}")


def doubt_remarks(rows: Sequence[Mapping[str, Any]], names: Collection[str]) -> list[str]:
    """What the marks of `with_interval` mean."""
    reasons = (why for row in rows for name, why in doubts_in(row).items() if name in names)
    return [
        _REMARKS.get(reason)
        or f"? This interval may cover less than 95% ({reason}): {advice_on(reason)}."
        for reason in dict.fromkeys(reasons)
    ]
