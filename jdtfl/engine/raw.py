"""Raw trials as Parquet: one file for each unit, streamed to disk."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.engine.files import atomic
from jdtfl.engine.store import Result, Unit
from jdtfl.game.result import Status

FOLDER = "raw"
_BATCHES_PER_ROW_GROUP = 32


def path_of(folder: Path, unit: Unit) -> Path:
    return folder / FOLDER / f"{unit.point}-{unit.start:013d}-{unit.stop:013d}.parquet"


def cost_tables(unit: Unit, batches: Iterator[dict[str, np.ndarray]]) -> Iterator[Any]:
    """A row for each cell. A value that no mean counts is null."""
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


def run_table(unit: Unit, result: Result) -> Any:
    """A row for each round of a training run."""
    import pyarrow as pa

    rounds = np.arange(1, len(result["accuracy"]) + 1)
    labels = {
        "point": [unit.point] * len(rounds),
        "trial": np.full(len(rounds), unit.start),
        "round": rounds,
    }
    return pa.table(labels | {name: result[name] for name in ("accuracy", "elapsed_s", "spent_j")})


def write(folder: Path, unit: Unit, tables: Iterable[Any]) -> None:
    import pyarrow.parquet as pq

    path = path_of(folder, unit)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as partial, contextlib.ExitStack() as stack:
        writer = None
        for table in tables:
            writer = writer or stack.enter_context(
                pq.ParquetWriter(
                    partial,
                    table.schema,
                    use_dictionary=["point", "status"],
                    write_page_checksum=True,
                )
            )
            writer.write_table(table)


def is_intact(folder: Path, unit: Unit, rows: int) -> bool:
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
