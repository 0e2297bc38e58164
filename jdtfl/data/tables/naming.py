"""Columns as a user refers to them: by heading, by number, or all together as one array."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jdtfl.data.tables.arrays import Variable, variables_table
from jdtfl.data.tables.table import ARRAY, SourceTable
from jdtfl.settings import InputError


def column_name(heading: str) -> str:
    """Normalise a heading, so that "Gain (dB)" becomes gain_db.

    Letters of any script are kept, and a percent sign becomes a word.
    """
    text = unicodedata.normalize("NFKC", heading).lower().replace("%", " percent ")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _without_brackets(heading: str) -> str:
    return column_name(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", heading))


def position_of(table: SourceTable, name: str) -> int:
    """Find a column by its heading, or by its number from 1.

    The name may differ from the heading in letter case, and may lack its unit.
    """
    for normalise in (str.strip, column_name, _without_brackets):
        wanted = name.strip() if normalise is str.strip else column_name(name)
        found = [
            at for at, heading in enumerate(table.header) if wanted and normalise(heading) == wanted
        ]
        if len(found) > 1:
            raise InputError(
                f"{name!r} could be column {found[0] + 1} or {found[1] + 1}: give its number"
            )
        if found:
            return found[0]
    if re.fullmatch(r"[0-9]{1,9}", name.strip()) and 0 < int(name) <= len(table.header):
        return int(name) - 1
    if table.shapes and not table.has_names:
        return 0
    kind = "variable" if table.shapes else "column"
    found_instead = f"It has {table.listed()}" if table.has_names else "It has no header"
    raise InputError(f"it has no {kind} {name!r}. {found_instead}")


def as_array(
    table: SourceTable, left_out: Collection[int], marks: Collection[str | float]
) -> SourceTable:
    """Return the table's numbers as one variable. A first column without a name is an index."""
    kept = [at for at, name in enumerate(table.header) if name and at not in left_out]
    if not kept:
        raise InputError("no column is left for the array")
    body = table.read(kept).with_missing_values(kept, marks)
    names = {at: f"column {table.header[at]}" for at in kept}
    values = np.stack(body.numbers(names, ungrouped=kept), axis=1)
    return variables_table({ARRAY: Variable(values.shape, lambda: values)})


def as_columns(table: SourceTable) -> SourceTable:
    """Return the columns of a table's only array as a table, with numbers for names."""
    body = table.read([0])
    values = np.reshape(body.numbers({0: ARRAY})[0], (-1, body.width or 1))
    columns = {str(n): Variable(v.shape, v.copy) for n, v in enumerate(values.T, start=1)}
    return variables_table(columns)._replace(shapes=None, has_names=False)


def checked_columns(columns: Any) -> dict[str, str]:
    """Return the user's `columns`, which map a file's headings to what they mean."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(isinstance(v, str) for v in columns.values()):
        raise InputError(
            'columns maps the file\'s headings to their meanings, as in { note = "ignore" }. A '
            "heading with a dot or a space needs quotation marks"
        )
    return {str(heading): meaning for heading, meaning in columns.items()}
