"""Raw trials as Parquet files, one for each work unit."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jdtfl.engine.files import atomic_write, remove, replace
from jdtfl.engine.folder import WORK
from jdtfl.engine.task import WorkUnit

FOLDER = "raw"

_UNCOUNTED = Path(WORK, FOLDER)
_FILES = "*-*-*.parquet"


def path_of(folder: Path, unit: WorkUnit) -> Path:
    """Return the path of a unit's file in a result folder."""
    return folder / FOLDER / f"{unit.point}-{unit.start:013d}-{unit.stop:013d}.parquet"


def write(folder: Path, unit: WorkUnit, tables: Iterator[Any]) -> None:
    """Stream a unit's Arrow `tables` into its file."""
    import pyarrow.parquet as pq

    path = path_of(folder, unit)
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"use_dictionary": ["point", "status"], "write_page_checksum": True}
    first = next(tables)
    with (
        atomic_write(path) as partial,
        pq.ParquetWriter(partial, first.schema, **options) as writer,
    ):
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def is_intact(folder: Path, unit: WorkUnit, rows: int) -> bool:
    """Return whether a unit's file holds all its rows, and every page matches its checksum."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path_of(folder, unit), page_checksum_verification=True) as file:
            return rows == sum(len(batch) for batch in file.iter_batches())
    except (OSError, ValueError, pa.ArrowException):
        return False


def _move(path: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    replace(path, folder / path.name)


def keep_only(folder: Path, units: Iterable[WorkUnit], delete: bool) -> None:
    """Keep only the files of the units that the summary counts, so that no trial is read twice.

    Unless the user has asked to `delete` them, the others are set aside for a later, longer run.
    """
    counted = {path_of(folder, unit) for unit in units}
    for path in set((folder / FOLDER).glob(_FILES)) - counted:
        if delete:
            remove(path)
        else:
            _move(path, folder / _UNCOUNTED)


def restore_uncounted(folder: Path) -> None:
    """Bring back the files that `keep_only` has set aside."""
    for path in list((folder / _UNCOUNTED).glob(_FILES)):
        _move(path, folder / FOLDER)
