"""The table that every kind of result is."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.engine.export import MOST_SHOWN_ROWS, Sheet, as_html, as_latex, checked_target, write_mat
from jdtfl.engine.files import write_bytes
from jdtfl.engine.shown import shown
from jdtfl.settings import unknown_name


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

    def _sheet(self, columns: Sequence[str] | None, most_rows: int | None = None) -> Sheet:
        for name in set(columns or ()) - self.keys():
            raise unknown_name("column", name, self)
        rows = [
            {n: shown(row.get(n, np.nan)) for n in columns or self} for row in self.rows[:most_rows]
        ]
        more = len(self.rows) - len(rows)
        return Sheet("", rows, [f"... and {more:,} more rows"] * bool(more))

    def _paper_sheets(self, columns: Sequence[str] | None) -> list[Sheet]:
        return [self._sheet(columns)]

    def _variables(self) -> dict[str, Any]:
        return dict(self)

    def _repr_html_(self) -> str:
        return as_html(self._sheet(None, MOST_SHOWN_ROWS))

    def to_latex(
        self, path: str | os.PathLike[str] | None = None, columns: Sequence[str] | None = None
    ) -> str:
        """A tabular for the package booktabs, which is also written to any `path`."""
        sheets = self._paper_sheets([columns] if isinstance(columns, str) else columns)
        text = "\n".join(map(as_latex, sheets))
        if path is not None:
            write_bytes(checked_target(path), text.encode())
        return text

    def to_mat(self, path: str | os.PathLike[str]) -> Path:
        """Write a MAT-file with a variable for each column, in SI units."""
        write_mat(path := checked_target(path), self._variables())
        return path
