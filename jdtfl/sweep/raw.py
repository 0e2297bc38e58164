"""Raw trials as Parquet: one file for each unit, streamed to disk."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.game.result import Status
from jdtfl.sweep.files import atomic
from jdtfl.sweep.store import Unit

FOLDER = "raw"
_BATCHES_PER_ROW_GROUP = 32


def path_of(folder: Path, unit: Unit) -> Path:
    return folder / FOLDER / f"{unit.point}-{unit.start:013d}-{unit.stop:013d}.parquet"


def _tables(unit: Unit, batches: Iterator[dict[str, np.ndarray]]) -> Iterator[Any]:
    import pyarrow as pa

    start = unit.start
    while group := list(itertools.islice(batches, _BATCHES_PER_ROW_GROUP)):
        columns = {name: np.concatenate([batch[name] for batch in group]) for name in group[0]}
        status = columns.pop("status")
        yield pa.table(
            {
                "point": pa.DictionaryArray.from_arrays(np.zeros_like(status), [unit.point]),
                "trial": np.arange(start, start + len(status), dtype=np.int64),
                "status": pa.DictionaryArray.from_arrays(status, [s.name.lower() for s in Status]),
                **{
                    name: pa.array(values, mask=np.isnan(values))
                    for name, values in columns.items()
                },
            }
        )
        start += len(status)


def write(folder: Path, unit: Unit, batches: Iterator[dict[str, np.ndarray]]) -> int:
    """Write a unit's trials, and return how many there are."""
    import pyarrow.parquet as pq

    path = path_of(folder, unit)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as partial, contextlib.ExitStack() as stack:
        writer = None
        for table in _tables(unit, batches):
            writer = writer or stack.enter_context(
                pq.ParquetWriter(
                    partial,
                    table.schema,
                    use_dictionary=["point", "status"],
                    write_page_checksum=True,
                )
            )
            writer.write_table(table)
    return unit.stop - unit.start


def is_intact(folder: Path, unit: Unit, rows: int | None) -> bool:
    """Whether the unit's file holds all its rows, and every page matches its checksum."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path_of(folder, unit), page_checksum_verification=True) as file:
            return rows == sum(len(batch) for batch in file.iter_batches())
    except (OSError, ValueError, pa.ArrowException):
        return False


def keep_only(folder: Path, units: Iterable[Unit]) -> None:
    """Remove files that the summary does not count, so that no trial is read twice."""
    for path in set((folder / FOLDER).glob("*-*-*.parquet")) - {
        path_of(folder, unit) for unit in units
    }:
        path.unlink()
