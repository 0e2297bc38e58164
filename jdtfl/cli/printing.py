"""Plain aligned tables on standard output, which never wrap or cut a number."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from jdtfl.cli.encoding import as_printed
from jdtfl.engine.stats import interval_in

TRAINING_COSTS = (
    "Time and energy count one pass over the samples and an upload of model_bits, as in the "
    "paper:\nneither local_epochs nor the model's true size."
)


def shown(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.5g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def with_interval(row: Mapping[str, Any], name: str, factor: float = 1, digits: int = 3) -> str:
    """A mean and the larger half of its interval."""
    interval = interval_in(row, name, factor)
    mean, half = interval.mean, interval.half
    if math.isnan(mean):
        return "-"
    style = f".{digits}f" if mean == 0 or 1e-3 <= abs(mean) < 1e7 else ".2e"
    return f"{mean:{style}}" + ("" if math.isnan(half) else f" ± {half:{style}}")


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    lines = [list(rows[0]), *([shown(value) for value in row.values()] for row in rows)]
    lines = [list(map(as_printed, line)) for line in lines]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        padded = (" " * (w - cell_len(cell)) + cell for cell, w in zip(line, widths, strict=True))
        print("  ".join(padded))
