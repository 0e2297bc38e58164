"""A result folder, as Python sees it."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.game.cell import Cell, draw
from jdtfl.game.result import Allocation
from jdtfl.game.solve import solve
from jdtfl.radio.streams import trial_key, words_of
from jdtfl.runs.tables import TABLES, summary_rows
from jdtfl.settings import InputError, Settings
from jdtfl.settings.precision import precision_scope
from jdtfl.settings.spec import checked_count
from jdtfl.sweep import raw
from jdtfl.sweep.files import file_digest, read_csv
from jdtfl.sweep.folder import MANIFEST, Manifest, read_manifest
from jdtfl.sweep.grid import MAX_TRIALS, VARIANT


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


class Results(Table):
    """The summary of a result folder: a row for each point of a grid.

    For a preset of several grids the rows of all stand together, with a `grid` column, and
    `parts` holds each grid's own results.
    """

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        rows: Iterable[Mapping[str, Any]] = (),
        parts: Mapping[str, "Results"] | None = None,
    ) -> None:
        self.folder, self.manifest, self.parts = folder, manifest, dict(parts or {})
        if parts:
            axes = {axis: None for part in parts.values() for axis in part.manifest["axes"]}
            rows = [
                {"grid": name, **{a: part.manifest["settings"].get(a) for a in axes}, **row}
                for name, part in parts.items()
                for row in part.rows
            ]
        super().__init__(rows)

    def __repr__(self) -> str:
        return f"<Results in {self.folder}: {len(self.rows)} rows of {', '.join(self)}>"

    def _single(self, *kinds: str) -> None:
        if self.parts:
            raise InputError(
                f"this folder holds several grids: choose one, as in .parts[{next(iter(self.parts))!r}]"
            )
        if self.manifest["kind"] not in kinds:
            raise InputError(f"{self.folder} holds no {kinds[0]} grid")

    def plot(self) -> list[Path]:
        """Draw the figures again, without computing, and return their files."""
        from jdtfl.report.grid_figures import draw_grid, draw_group

        if self.parts:
            files = [file for part in self.parts.values() for file in part.plot()]
            return files + draw_group(
                self.folder, [(p.manifest, p.rows) for p in self.parts.values()]
            )
        return draw_grid(self.folder, self.manifest, self.rows)

    def settings(self, row: int) -> Settings:
        """The settings of one row."""
        self._single("cost", "train")
        at = {axis: self.rows[row][axis] for axis in self.manifest["axes"]}
        variant = self.manifest["variants"].get(at.pop(VARIANT, None), {})
        return Settings(**{**self.manifest["settings"], **at, **variant})

    def trial(self, row: int, index: int) -> tuple[Cell, Allocation]:
        """Rebuild one trial of a cost grid, from the seed and the trial's index alone."""
        self._single("cost")
        index = checked_count("the trial's index", index, 0, MAX_TRIALS["cost"])
        settings = self.settings(row)
        with precision_scope(settings.precision):
            cell = draw(trial_key(words_of(self.manifest["seed"]), words_of(index)), settings)
            return cell, solve(cell, settings)

    def raw(self) -> Any:
        """The raw trials as a `pyarrow.dataset.Dataset`. Its `point` column joins the summary's."""
        import pyarrow.dataset

        self._single("cost")
        if not self.manifest["raw"]:
            raise InputError(f"{self.folder} has no raw trials: run the grid again with --raw")
        return pyarrow.dataset.dataset(self.folder / raw.FOLDER, format="parquet")


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a result folder. One that was interrupted shows the work that was finished."""
    folder = Path(folder).expanduser()
    manifest = read_manifest(folder)
    if manifest is None:
        raise InputError(f"{folder} is not a result folder: it has no {MANIFEST}")
    if manifest["kind"] == "group":
        started = [name for name in manifest["grids"] if (folder / name / MANIFEST).exists()]
        return Results(folder, manifest, parts={name: load(folder / name) for name in started})
    summary = folder / TABLES[0]
    if not manifest["complete"] or file_digest(summary) != manifest["summary_sha256"]:
        return Results(folder, manifest, summary_rows(folder, manifest))
    # The manifest has the axes' values with their types, which CSV cannot keep.
    rows = zip(read_csv(summary), manifest["points"], strict=True)
    return Results(folder, manifest, [row | point["at"] for row, point in rows])
