"""The column that a user means by a name or a number, and all columns as one array."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jdtfl.data.tables.arrays import Variable, variables_table
from jdtfl.data.tables.table import ARRAY, Table
from jdtfl.settings import InputError


def column_name(heading: str) -> str:
    """ "Gain (dB)" is gain_db. Letters of any script count, and so does a percent sign."""
    text = unicodedata.normalize("NFKC", heading).lower().replace("%", " percent ")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _without_brackets(heading: str) -> str:
    return column_name(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", heading))


def position_of(table: Table, name: str) -> int:
    """By its heading, which may lack its unit and its letter case, or by its number from 1."""
    for spelt in (str.strip, column_name, _without_brackets):
        wanted = name.strip() if spelt is str.strip else column_name(name)
        found = [
            at for at, heading in enumerate(table.header) if wanted and spelt(heading) == wanted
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


def as_array(table: Table, left_out: Collection[int], marks: Collection[str | float]) -> Table:
    """Return the table's numbers as one variable. A first column without a name is an index."""
    kept = [at for at, name in enumerate(table.header) if name and at not in left_out]
    if not kept:
        raise InputError("no column is left for the array")
    body = table.read(kept).with_missing_values(kept, marks)
    names = {at: f"column {table.header[at]}" for at in kept}
    values = np.stack(body.numbers(names, small=kept), axis=1)
    return variables_table({ARRAY: Variable(values.shape, lambda: values)})


def as_columns(table: Table) -> Table:
    """The columns of a table's one array, by their numbers."""
    body = table.read([0])
    values = np.reshape(body.numbers({0: ARRAY})[0], (-1, body.width or 1))
    columns = {str(n): Variable(v.shape, v.copy) for n, v in enumerate(values.T, start=1)}
    return variables_table(columns)._replace(shapes=None, has_names=False)


def checked_columns(columns: Any) -> dict[str, str]:
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(isinstance(v, str) for v in columns.values()):
        raise InputError(
            'columns takes their names and ours, as in { note = "ignore" }. A name with a dot or a '
            "space needs quotation marks"
        )
    return {str(theirs): ours for theirs, ours in columns.items()}
