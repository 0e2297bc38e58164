"""The rows of data under a header, without comments, empty rows and totals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from jdtfl.data.tables.body import Body
from jdtfl.data.tables.header import Header
from jdtfl.data.tables.table import SourceTable, check_rows
from jdtfl.settings import InputError
from jdtfl.system.messages import note

COMMENT = ("#", "%")
_FENCE = "```"  # ends a table that was copied from Markdown
_SUMMARY = r"(?i)^((grand )?totals?|sum|mean|average):?$"
# These start as a comment does: #12, #DIV/0!, #N/A, #WERT! and the ### of a narrow column.
_VALUE_LIKE_COMMENT = r"^#(\d+|[¡¿]?\pL[\pL\d_/]*[!?]|[A-ZА-Я]{1,2}/?[A-ZА-Я]|##+)$"
_HINTS = {
    ",": ". With decimal commas, separate the columns by semicolons. If the first values only name "
    "the rows, start the header with a comma"
}


class TextRows(NamedTuple):
    """The rows under a header as text, cut or padded to the header's width.

    Attributes:
        columns: An Arrow array for each column.
        counts: The number of values in each row. Empty ones beyond the header's width do not count.
        place: Names a row in messages.
    """

    columns: list[Any]
    counts: np.ndarray
    place: Callable[[int], str]


def _to_numpy(booleans: Any) -> np.ndarray:
    return booleans.to_numpy(zero_copy_only=False)


def _matching(fields: Any, pattern: str) -> np.ndarray:
    return _to_numpy(pc.match_substring_regex(fields, pattern))


def _is_data(text_rows: TextRows, header: Header) -> np.ndarray:
    """Return whether each row holds data."""
    # Signs, decimal marks and digits sort between "+" and ":", so most rows are passed over here.
    is_not_numeric = pc.or_(
        pc.less(text_rows.columns[0], "+"), pc.greater(text_rows.columns[0], ":")
    )
    first, rows = (
        text_rows.columns[0].filter(is_not_numeric),
        np.flatnonzero(_to_numpy(is_not_numeric)),
    )
    first = pc.utf8_trim_whitespace(first)
    starts_with_label = (header.names or [""])[0].lower() in ("cell", "client")
    is_value = _matching(first, "^[#%]" if starts_with_label else _VALUE_LIKE_COMMENT)
    is_value &= text_rows.counts[rows] >= header.width
    is_data = np.ones(len(text_rows.counts), bool)
    is_data[rows] = is_value | ~_matching(first, f"^([#%]|{_FENCE}$)")
    # Empty rows and repeats of the header are left out.
    for texts in filter(None, [[""] * header.width, header.names]):
        equal = rows[text_rows.counts[rows] <= header.width]
        for column, text in zip(text_rows.columns, texts, strict=False):
            if len(equal):
                equal = equal[
                    _to_numpy(pc.equal(pc.utf8_trim_whitespace(column.take(equal)), text))
                ]
        is_data[equal] = False
    totals = rows[_matching(first, _SUMMARY)]
    # A last row of totals is left out, unless other rows have such a label too.
    if len(totals) == 1 and is_data[: totals[0]].any() and not is_data[totals[0] + 1 :].any():
        note(f"ignoring {text_rows.place(totals[0])}, which looks like a summary of the others")
        is_data[totals] = False
    return is_data


def table_of(header: Header, text_rows: TextRows, default_decimal_mark: str | None) -> SourceTable:
    """Return the table of the rows that hold data, and refuse a row with too many values."""
    is_data = _is_data(text_rows, header) if len(text_rows.counts) else text_rows.counts > 0
    for row in np.flatnonzero(is_data & (text_rows.counts > header.width))[:1].tolist():
        above, hint = "header" if header.names else "first row", _HINTS.get(header.delimiter, "")
        found = f"{text_rows.place(row)} has {text_rows.counts[row]} values"
        raise InputError(f"{found}, but the {above} has {header.width}{hint}")
    if not is_data.any():
        raise InputError("it has no rows under the header")
    check_rows(int(is_data.sum()))

    def read(positions: Sequence[int]) -> Body:
        body = Body(
            {at: text_rows.columns[at] for at in positions}, text_rows.place, default_decimal_mark
        )
        return body if is_data.all() else body.select_rows(np.flatnonzero(is_data))

    names = header.names or [str(n + 1) for n in range(header.width)]
    return SourceTable(names, read, has_names=header.names is not None)
