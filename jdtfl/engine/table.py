"""The table that every kind of result is."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def rows_of(columns: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


class Table(dict[str, np.ndarray]):
    """Columns by name, which `pandas.DataFrame` takes as they are."""

    def __init__(self, rows: Iterable[Mapping[str, Any]] = ()) -> None:
        self.rows = [dict(row) for row in rows]
        for name in {name: None for row in self.rows for name in row}:
            values = [row.get(name, np.nan) for row in self.rows]
            is_text = any(isinstance(value, str) for value in values)
            self[name] = np.array(values, object if is_text else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.rows,)
