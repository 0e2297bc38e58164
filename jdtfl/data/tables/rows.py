"""A table from the cells under its header, with comments, empty rows and totals left out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from jdtfl.data.tables.body import Body
from jdtfl.data.tables.header import Header
from jdtfl.data.tables.table import Table, check_rows
from jdtfl.settings import InputError
from jdtfl.system.messages import note

COMMENT = ("#", "%")
_FENCE = "```"  # ends a table that was copied from Markdown
_SUMMARY = r"(?i)^((grand )?totals?|sum|mean|average):?$"
# These start as a comment does: #12, #DIV/0!, #N/A, #WERT! and the ### of a narrow column.
_NO_COMMENT = r"^#(\d+|[¡¿]?\pL[\pL\d_/]*[!?]|[A-ZА-Я]{1,2}/?[A-ZА-Я]|##+)$"
_HINTS = {
    ",": ". With decimal commas, separate the columns by semicolons. If the first values only name "
    "the rows, start the header with a comma"
}


class Cells(NamedTuple):
    """The rows under a header as text, cut or padded to its width."""

    columns: list[Any]  # Arrow arrays
    counts: np.ndarray  # of each row's values, without empty ones beyond the header
    place: Callable[[int], str]


def _flags(booleans: Any) -> np.ndarray:
    return booleans.to_numpy(zero_copy_only=False)


def _matching(cells: Any, pattern: str) -> np.ndarray:
    return _flags(pc.match_substring_regex(cells, pattern))


def _is_data(cells: Cells, header: Header) -> np.ndarray:
    # In the order of text, these are the rows that do not start as a number does.
    is_odd = pc.or_(pc.less(cells.columns[0], "+"), pc.greater(cells.columns[0], ":"))
    first, rows = cells.columns[0].filter(is_odd), np.flatnonzero(_flags(is_odd))
    first = pc.utf8_trim_whitespace(first)
    starts_with_label = (header.names or [""])[0].lower() in ("cell", "client")
    is_value = _matching(first, "^[#%]" if starts_with_label else _NO_COMMENT)
    is_value &= cells.counts[rows] >= header.width
    is_data = np.ones(len(cells.counts), bool)
    is_data[rows] = is_value | ~_matching(first, f"^([#%]|{_FENCE}$)")
    for texts in filter(None, [[""] * header.width, header.names]):
        equal = rows[cells.counts[rows] <= header.width]
        for column, text in zip(cells.columns, texts, strict=False):
            if len(equal):
                equal = equal[_flags(pc.equal(pc.utf8_trim_whitespace(column.take(equal)), text))]
        is_data[equal] = False
    totals = rows[_matching(first, _SUMMARY)]
    # A last row of totals is left out, unless other rows have such a label too.
    if len(totals) == 1 and is_data[: totals[0]].any() and not is_data[totals[0] + 1 :].any():
        note(f"ignoring {cells.place(totals[0])}, which looks like a summary of the others")
        is_data[totals] = False
    return is_data


def table_of(header: Header, cells: Cells, usual_mark: str | None) -> Table:
    is_data = _is_data(cells, header) if len(cells.counts) else cells.counts > 0
    for row in np.flatnonzero(is_data & (cells.counts > header.width))[:1].tolist():
        above, hint = "header" if header.names else "first row", _HINTS.get(header.delimiter, "")
        found = f"{cells.place(row)} has {cells.counts[row]} values"
        raise InputError(f"{found}, but the {above} has {header.width}{hint}")
    if not is_data.any():
        raise InputError("it has no rows under the header")
    check_rows(int(is_data.sum()))

    def read(positions: Sequence[int]) -> Body:
        body = Body({at: cells.columns[at] for at in positions}, cells.place, usual_mark)
        return body if is_data.all() else body.only(np.flatnonzero(is_data))

    names = header.names or [str(n + 1) for n in range(header.width)]
    return Table(names, read, has_names=header.names is not None)
