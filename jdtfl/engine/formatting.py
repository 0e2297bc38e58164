"""Values and confidence intervals as text, with no digit that matters cut off."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jdtfl.engine.interval_warnings import (
    LOWER_BOUND,
    NOT_COMPARABLE,
    TOO_FEW,
    advice_on,
    warnings_in,
)
from jdtfl.engine.stats import interval_in

_MAX_EXTRA_DIGITS = 4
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


class NumberText(str):
    """The text of a number, which exports treat differently from a user's text."""


def format_value(value: Any) -> str:
    """Return any value of a table as printable text."""
    if isinstance(value, float):
        return NumberText("-" if math.isnan(value) else f"{value:.5g}")
    if isinstance(value, int) and not isinstance(value, bool):
        return NumberText(value)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def format_interval(
    row: Mapping[str, Any], name: str, factor: float = 1, digits: int | None = 3
) -> str:
    """Return a mean with the larger half of its confidence interval, and a ? if it has a warning.

    Args:
        row: A row of a summary.
        name: The measure.
        factor: What to multiply by, such as 100 for a percentage.
        digits: The digits after the point. With None the number has an exponent, and a mean of 0 is
            shown by its upper bound.
    """
    interval, warning = interval_in(row, name, factor), warnings_in(row).get(name)
    mean, half = interval.mean, interval.half
    mark = " ?" if warning else ""
    if warning == TOO_FEW:
        return "too few common"
    if warning == NOT_COMPARABLE:
        return NOT_COMPARABLE
    if math.isnan(mean):
        return NumberText("-")
    if warning == LOWER_BOUND:
        return NumberText(f">= {mean:.{digits}f}")
    if digits is None and mean == 0:
        return NumberText(f"< {interval.high:.1e}{mark}")
    if digits is None and half > mean:  # A ± would reach below zero, and hide the lower end.
        return NumberText(f"{mean:.2e} [{interval.low:.1e}, {interval.high:.1e}]{mark}")
    if digits is None or not (mean == 0 or 1e-3 <= abs(mean) < 1e7):
        mean_format, half_format = ".2e", ".1e"
    else:
        # An interval must not look as if it had no width, unless that width is only rounding.
        needed = -math.floor(math.log10(half)) if 0 < half < math.inf else 0
        digits = needed if 0 < needed - digits <= _MAX_EXTRA_DIGITS else digits
        mean_format = half_format = f".{digits}f"
    spread = "" if math.isnan(half) else f" ± {half:{half_format}}{mark}"
    return NumberText(f"{mean:{mean_format}}{spread}")


def warning_remarks(rows: Sequence[Mapping[str, Any]], names: Collection[str]) -> list[str]:
    """Return the lines that explain the marks of `format_interval` on these measures."""
    reasons = (why for row in rows for name, why in warnings_in(row).items() if name in names)
    return [
        _REMARKS.get(reason)
        or f"? This interval may cover less than 95% ({reason}): {advice_on(reason)}."
        for reason in dict.fromkeys(reasons)
    ]
