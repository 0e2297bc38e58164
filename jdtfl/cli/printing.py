"""Plain aligned tables on standard output, which never wrap or cut a number."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from jdtfl.cli.encoding import as_printed
from jdtfl.engine.doubts import ADVICE, LOWER_BOUND, doubts_in
from jdtfl.engine.stats import interval_in

TRAINING_COSTS = {
    "paper": (
        "With accounting=paper, time and energy count one pass over the samples and an upload of\n"
        "model_bits: neither local_epochs nor the model's true size. accounting=actual counts both."
    ),
    "actual": "With accounting=actual, time and energy count every epoch and the true upload.",
}

_MOST_EXTRA_DIGITS = 4


def shown(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.5g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def with_interval(
    row: Mapping[str, Any], name: str, factor: float = 1, digits: int | None = 3
) -> str:
    """A mean and the larger half of its interval, with a ? if that is in doubt.

    With None for `digits` it has an exponent, and a mean of 0 is shown by its upper bound.
    """
    interval, doubts = interval_in(row, name, factor), doubts_in(row)
    mean, half, mark = interval.mean, interval.half, " ?" * (name in doubts)
    if math.isnan(mean):
        return "-"
    if doubts.get(name) == LOWER_BOUND:
        return f">= {mean:.{digits}f}"
    if digits is None and mean == 0:
        return f"< {interval.high:.1e}{mark}"
    if digits is None or not (mean == 0 or 1e-3 <= abs(mean) < 1e7):
        styles = ".2e", ".1e"
    else:
        # An interval must not look as if it had no width.
        needed = -math.floor(math.log10(half)) if 0 < half < math.inf else 0
        styles = (f".{max(digits, min(needed, digits + _MOST_EXTRA_DIGITS))}f",) * 2
    return f"{mean:{styles[0]}}" + ("" if math.isnan(half) else f" ± {half:{styles[1]}}{mark}")


def print_doubts(rows: Sequence[Mapping[str, Any]], names: Collection[str]) -> None:
    """What the marks of `with_interval` mean."""
    reasons = (why for row in rows for name, why in doubts_in(row).items() if name in names)
    for reason in dict.fromkeys(reasons):
        if reason == LOWER_BOUND:
            print(
                ">= A lower bound: runs that ended first count with all their rounds. Raise rounds."
            )
            continue
        print(f"? This interval may cover less than 95% ({reason}): {ADVICE[reason]}.")


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    lines = [list(rows[0]), *([shown(value) for value in row.values()] for row in rows)]
    lines = [list(map(as_printed, line)) for line in lines]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        padded = (" " * (w - cell_len(cell)) + cell for cell, w in zip(line, widths, strict=True))
        print("  ".join(padded))
