"""Plain aligned tables on standard output, which never wrap or cut a number."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from jdtfl.cli.encoding import as_printed
from jdtfl.engine.formatting import format_value


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    lines = [list(rows[0]), *([format_value(value) for value in row.values()] for row in rows)]
    lines = [list(map(as_printed, line)) for line in lines]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        padded = (" " * (w - cell_len(cell)) + cell for cell, w in zip(line, widths, strict=True))
        print("  ".join(padded))
