"""A table from the cells under its header, with comments, empty rows and totals left out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from jdtfl.data.tables.body import Body
from jdtfl.data.tables.header import Header
from jdtfl.data.tables.table import Table, check_rows
from jdtfl.settings import InputError
from jdtfl.settings.notes import note

COMMENT = ("#", "%")
_FENCE = "```"  # ends a table that was copied from Markdown
_SUMMARY = r"(?i)^((grand )?totals?|sum|mean|average):?$"
# These start as a comment does: #12, #DIV/0!, #N/A, #WERT! and the ### of a narrow column.
_NO_COMMENT = r"^#(\d+|[¡¿]?\pL[\pL\d_/]*[!?]|[A-ZА-Я]{1,2}/?[A-ZА-Я]|##+)$"


class Cells(NamedTuple):
    """The rows under a header as text, cut or padded to its width."""

    columns: list[Any]  # Arrow arrays
    is_short: np.ndarray  # the row was padded
    filled: np.ndarray  # the number of a row's values, if that is more than the header has
    place: Callable[[int], str]


def _matching(cells: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _rows_equal_to(cells: Cells, first: Any, texts: Sequence[str]) -> np.ndarray:
    """`first` is the first column without its spaces."""
    rows = pc.indices_nonzero(pc.equal(first, texts[0]))
    for column, text in zip(cells.columns[1:], texts[1:], strict=True):
        if len(rows):
            rows = rows.filter(pc.equal(pc.utf8_trim_whitespace(column.take(rows)), text))
    return rows.to_numpy()


def _data_rows(cells: Cells, header: Header) -> np.ndarray:
    first = pc.utf8_trim_whitespace(cells.columns[0])
    is_data = ~_matching(first, f"^([{''.join(COMMENT)}]|{_FENCE}$)")
    if not is_data.all():
        starts_with_label = (header.names or [""])[0].lower() in ("cell", "client")
        is_value = ~_matching(first, _FENCE) if starts_with_label else _matching(first, _NO_COMMENT)
        is_data |= is_value & ~cells.is_short
    for row in np.flatnonzero(is_data & (cells.filled > header.width))[:1].tolist():
        above = "the header" if header.names else "the first row"
        hint = (
            ". With decimal commas, separate the columns by semicolons. If the first values only "
            "name the rows, start the header with a comma"
        )
        raise InputError(
            f"{cells.place(row)} has {cells.filled[row]} values, but {above} has {header.width}"
            + hint * (header.delimiter == ",")
        )
    for texts in filter(None, [[""] * header.width, header.names]):
        is_data[_rows_equal_to(cells, first, texts)] = False
    rows = np.flatnonzero(is_data)
    # A last row of totals is left out, unless other rows have such a label too.
    is_summary = len(rows) > 1 and _matching(first.take(rows[-1:]), _SUMMARY)[0]
    if is_summary and _matching(first, _SUMMARY).sum() == 1:
        note(f"ignoring {cells.place(rows[-1])}, which looks like a summary of the others")
        return rows[:-1]
    return rows


def table_of(header: Header, cells: Cells, usual_mark: str | None) -> Table:
    if not len(rows := _data_rows(cells, header)):
        raise InputError("it has no rows under the header")
    check_rows(len(rows))

    def read(positions: Sequence[int]) -> Body:
        return Body({at: cells.columns[at] for at in positions}, cells.place, usual_mark).only(rows)

    names = header.names or [str(n + 1) for n in range(header.width)]
    return Table(names, read, has_names=header.names is not None)
