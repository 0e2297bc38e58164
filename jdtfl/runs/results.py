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
from jdtfl.runs.tables import Tables, stored_tracks, tables_of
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
        tables: Tables,
        parts: Mapping[str, "Results"] | None = None,
    ) -> None:
        self.folder, self.manifest, self.parts = folder, manifest, dict(parts or {})
        self._tables = tables
        super().__init__(self._rows("summary"))

    def _rows(self, table: str) -> list[dict[str, Any]]:
        axes = {axis: None for part in self.parts.values() for axis in part.manifest["axes"]}
        return self._tables.get(table) or [
            {"grid": name, **{axis: part.manifest["settings"].get(axis) for axis in axes}, **row}
            for name, part in self.parts.items()
            for row in part._rows(table)
        ]

    @property
    def runs(self) -> Table:
        """Of a training grid: a row for each run."""
        return Table(self._rows("runs"))

    @property
    def curves(self) -> Table:
        """Of a training grid: a row for each point and round."""
        return Table(self._rows("curves"))

    def __repr__(self) -> str:
        return f"<Results in {self.folder}: {len(self.rows)} rows of {', '.join(self)}>"

    def _single(self, *kinds: str) -> None:
        if self.parts:
            raise InputError(
                "this folder holds several grids: choose one, as in "
                f".parts[{next(iter(self.parts))!r}]"
            )
        if self.manifest["kind"] not in kinds:
            raise InputError(f"{self.folder} holds no {kinds[0]} grid")

    def plot(self) -> list[Path]:
        """Draw the figures again, without computing, and return their files."""
        from jdtfl.report.grid_figures import draw_grid, draw_group
        from jdtfl.report.training_figures import draw_training_grid

        if self.parts:
            files = [file for part in self.parts.values() for file in part.plot()]
            return files + draw_group(
                self.folder, [(p.manifest, p.rows) for p in self.parts.values()]
            )
        if not self.rows:
            return []
        if self.manifest["kind"] == "train":
            return draw_training_grid(self.folder, self.manifest, self.rows, self._rows("curves"))
        return draw_grid(self.folder, self.manifest, self.rows)

    def settings(self, row: int, **parts: Any) -> Settings:
        """The settings of one row.

        This imports the "module:name" parts that the grid named. A folder cannot hold a part that
        was passed from Python: give it again, as in `scheme=my_function`.
        """
        self._single("cost", "train")
        at = {axis: self.rows[row][axis] for axis in self.manifest["axes"]}
        variant = self.manifest["variants"].get(at.pop(VARIANT, None), {})
        try:
            return Settings(**{**self.manifest["settings"], **at, **variant, **parts})
        except InputError as error:
            raise InputError(
                f"{error} If that is your own part, pass it again by keyword"
            ) from None

    def trial(self, row: int, index: int, **parts: Any) -> tuple[Cell, Allocation]:
        """Rebuild one cell from the seed and its index. `parts` are as for `settings`."""
        self._single("cost")
        index = checked_count("the trial's index", index, 0, MAX_TRIALS["cost"])
        settings = self.settings(row, **parts)
        with precision_scope(settings.precision):
            cell = draw(trial_key(words_of(self.manifest["seed"]), words_of(index)), settings)
            return cell, solve(cell, settings)

    def raw(self) -> Any:
        """The raw trials as a `pyarrow.dataset.Dataset`. Its `point` column joins the summary's."""
        import pyarrow.dataset

        self._single("cost", "train")
        if not self.manifest["raw"]:
            raise InputError(f"{self.folder} has no raw trials: run the grid again with --raw")
        return pyarrow.dataset.dataset(self.folder / raw.FOLDER, format="parquet")


class TrainingRun(Table):
    """One training run: a row for each round.

    Attributes:
        summary: final accuracy, totals, detection and false-alarm rates, and more.
        clients: a row for each client.
        reputation: (rounds, M), as it stood before each round.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        lists = ("selected", "straggled", "rejected", "poisoned")
        super().__init__(read_csv(folder / "rounds.csv", text=lists))
        (self.summary,) = read_csv(folder / "summary.csv")
        self.clients = Table(read_csv(folder / "clients.csv"))
        self.reputation = np.loadtxt(folder / "reputation.csv", delimiter=",", skiprows=1, ndmin=2)[
            :, 1:
        ]

    def __repr__(self) -> str:
        return f"<TrainingRun in {self.folder}: {len(self.rows)} rounds>"

    def model(self) -> dict[str, Any]:
        """The final Flax "params", with "pixel_mean" and "pixel_std" beside them."""
        from flax.traverse_util import unflatten_dict

        with np.load(self.folder / "model.npz", allow_pickle=False) as file:
            return unflatten_dict(dict(file), sep="/")

    def plot(self) -> list[Path]:
        """Draw the figures again, without computing, and return their files."""
        from jdtfl.report.training_figures import draw_run

        return draw_run(self.folder, self.rows, self.reputation, self.clients["poisoner"] > 0)


def _grid_tables(folder: Path, manifest: Manifest) -> Tables:
    paths = {name: folder / f"{name}.csv" for name in manifest.get("tables", ())}
    if not paths or any(
        file_digest(path) != manifest["tables"][name] for name, path in paths.items()
    ):
        return tables_of(manifest, stored_tracks(folder, manifest))
    # The manifest has the axes' values with their types, which CSV cannot keep.
    tables = {name: read_csv(path, text=("point",)) for name, path in paths.items()}
    for rows in tables.values():
        points, last = iter(manifest["points"]), None
        for row in rows:
            # A point's rows follow one another, with the trial or round counting up.
            position = (row["point"], row.get("trial", row.get("round", 0)))
            if last is None or position[0] != last[0] or position[1] <= last[1]:
                point = next(points)
            row.update(point["at"])
            last = position
    return tables


def load(folder: str | os.PathLike[str]) -> Results | TrainingRun:
    """Open a result folder. A grid that was interrupted shows the work that was finished."""
    folder = Path(folder).expanduser()
    manifest = read_manifest(folder)
    if manifest is None:
        raise InputError(f"{folder} is not a result folder: it has no {MANIFEST}")
    if manifest["kind"] == "group":
        parts = {name: read_manifest(folder / name) for name in manifest["grids"]}
        started = {
            n: Results(folder / n, m, _grid_tables(folder / n, m)) for n, m in parts.items() if m
        }
        return Results(folder, manifest, {}, started)
    if manifest["kind"] != "run":
        return Results(folder, manifest, _grid_tables(folder, manifest))
    try:
        if manifest["complete"]:
            return TrainingRun(folder, manifest)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder} is damaged ({error}): the same command writes it anew"
        ) from None
    raise InputError(f"the run in {folder} was interrupted: the same command finishes it")
