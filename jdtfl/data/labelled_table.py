"""A data set from a table with a row for each sample, and a column of labels."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdtfl.data import splits
from jdtfl.data.dataset import MAX_BYTES, MAX_CLASSES
from jdtfl.data.tables.naming import column_name, position_of
from jdtfl.data.tables.numerals import is_number
from jdtfl.data.tables.opening import is_path, open_table
from jdtfl.data.tables.table import SAMPLE_ROWS, Body, Table, listed
from jdtfl.data.text import check_decoded, spelt_twice
from jdtfl.settings import InputError, located
from jdtfl.settings.notes import note

SUFFIXES = (".csv", ".tsv", ".txt", ".data", ".xlsx", ".parquet")
_LABELS = ("label", "labels", "class", "target", "y")
_CLIENTS = ("client", "client_id")
# A row's number would give its label away, in a table that is sorted by class.
_ROW_NUMBERS = ("", "id", "index", "unnamed_0")
_MOST_CATEGORIES = 100


class _Part(NamedTuple):
    features: dict[str, np.ndarray]  # numbers, or text
    labels: np.ndarray
    clients: np.ndarray | None
    splits: np.ndarray | None


def _named(table: Table, names: tuple[str, ...]) -> int | None:
    header = list(map(column_name, table.header))
    return next((header.index(name) for name in names if name in header), None)


def _label_position(table: Table, label: str | None) -> int:
    if label is not None:
        return position_of(table, str(label))
    if (at := _named(table, _LABELS)) is not None:
        if column_name(table.header[at]) not in _LABELS[:2]:
            note(f"the labels are the column {table.header[at]!r}")
        return at
    found = f"no column is called label. It has {table.listed()}"
    last = table.header[-1] if "\ufffd" not in table.header[-1] else str(len(table.header))
    raise InputError(
        f"{found if table.has_names else 'it has no header'}. Name the labels' column or give its "
        f"number, as in --label {shlex.quote(last)}, or load_data(..., label={last!r})"
    )


def _texts(body: Body, at: int, name: str) -> np.ndarray:
    texts = body.texts(at)
    for text in dict.fromkeys(texts):
        if not text or "\ufffd" in text:
            place = f"{body.place(texts.index(text))}, {name}"
            check_decoded(text, place)
            raise InputError(f"{place}: the value is missing")
    return np.array(texts)


def _labels(body: Body, at: int, name: str) -> np.ndarray:
    texts = _texts(body, at, name)
    if len(distinct := np.unique(texts)) > MAX_CLASSES:
        raise InputError(
            f"{name} has {len(distinct):,} values, past the limit of {MAX_CLASSES:,} classes"
        )
    if not all(map(is_number, distinct)):
        return texts
    (numbers,) = body.numbers({at: name})
    if (fractional := ~np.isfinite(numbers) | (numbers != numbers.round())).any():
        row = int(fractional.argmax())
        raise InputError(f"{body.place(row)}, {name}: {texts[row]} is no class, but a quantity")
    return numbers.real


def _features(table: Table, body: Body, positions: list[int]) -> dict[str, np.ndarray]:
    sample = table.read(positions, sample=True)
    numeric = {
        at: table.header[at]
        for at in positions
        if any(map(is_number, sample.texts(at)[:SAMPLE_ROWS]))
    }
    found = dict(zip(numeric, body.numbers(numeric), strict=True))
    for at, values in found.items():
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            row = int(np.argmax(~np.isfinite(values) | np.iscomplex(values)))
            raise InputError(
                f"{body.place(row)}, {numeric[at]}: the value is missing, or no finite real number"
            )
    if len({table.header[at] for at in positions}) < len(positions):
        raise InputError("two columns have the same name")
    return {
        table.header[at]: found[at] if at in found else np.array(body.texts(at)) for at in positions
    }


def _part(source: Any, label: str | None) -> _Part:
    wanted = [column_name(str(label))] if label is not None else _LABELS[:-1]

    def score(cells: list[str]) -> int:
        return any(column_name(cell) in wanted and not cell.isdigit() for cell in cells)

    table, _ = open_table(source, score, names=[str(label)])
    with located(os.fspath(source) if is_path(source) else "data"):
        at = _label_position(table, label)
        client, split = (_named(table, names) for names in (_CLIENTS, ("split",)))
        others = [n for n in range(len(table.header)) if n not in (at, client, split)]
        kept = [n for n in others if column_name(table.header[n]) not in _ROW_NUMBERS]
        if numbering := [table.header[n] for n in others if n not in kept and table.header[n]]:
            note(f"ignoring the column {listed(numbering)}, which only names the rows")
        if not kept:
            raise InputError("it has no column of features beside the labels")
        body = table.read([n for n in (at, client, split, *kept) if n is not None])
        return _Part(
            _features(table, body, kept),
            _labels(body, at, table.header[at]),
            None if client in (None, at) else _texts(body, client or 0, "client"),
            None if split in (None, at) else _texts(body, split or 0, "split"),
        )


def _as_numbers(features: Mapping[str, np.ndarray]) -> np.ndarray:
    """Text becomes a flag for each of its values."""
    columns, flagged = [], []
    for name, values in features.items():
        if values.dtype.kind != "U":
            columns.append(values[:, None])
        elif len(categories := np.unique(values)) <= min(_MOST_CATEGORIES, len(values) // 2):
            flagged.append(name)
            if pair := spelt_twice(categories.tolist()):
                note("in the column {!r}, {!r} and {!r} count as two values".format(name, *pair))
            columns.append(values[:, None] == categories[None])
        else:
            note(f"ignoring the column {name!r}, which is text with {len(categories):,} values")
        if columns and 8 * len(values) * sum(c.shape[1] for c in columns) > MAX_BYTES:
            raise InputError("the features are past the limit of 8 GB")
    if flagged:
        note(f"each value of the text columns {listed(flagged)} becomes a feature of 0 or 1")
    if not columns:
        raise InputError("it has no column of numbers or categories beside the labels")
    return np.hstack(columns, dtype=float)


def _is_test(part: _Part) -> tuple[np.ndarray, np.ndarray]:
    """And whether each sample is used at all."""
    if part.splits is None:
        groups = part.labels if part.clients is None else part.clients
        return splits.held_out(groups), np.ones(len(groups), bool)
    names, places = np.unique(part.splits, return_inverse=True)
    meant = list(map(splits.split_called, names))
    if None in meant or splits.TRAIN not in meant or not (test := splits.held_split(meant)):
        raise InputError(f"the column split needs train and test, and has {listed(names.tolist())}")
    own = np.array(meant)[places]
    return own == test, np.isin(own, [splits.TRAIN, test])


def _joined(train: _Part, test: _Part) -> _Part:
    def kinds(part: _Part) -> dict[str, str]:
        return {name: values.dtype.kind for name, values in part.features.items()}

    if differing := sorted({name for name, _ in kinds(train).items() ^ kinds(test).items()}):
        raise InputError(
            f"the training and the test file differ in the columns {listed(differing)}"
        )
    if train.labels.dtype.kind != test.labels.dtype.kind:
        raise InputError("one file's labels are numbers, and the other's are text")
    return _Part(
        {name: np.append(values, test.features[name]) for name, values in train.features.items()},
        np.append(train.labels, test.labels),
        None if train.clients is None else np.append(train.clients, [""] * len(test.labels)),
        np.repeat([splits.TRAIN, splits.TEST], [len(train.labels), len(test.labels)]),
    )


def files_in(folder: Path) -> list[Path]:
    """A folder's only table, or its training and its test file."""
    tables = [p for p in splits.visible(folder) if p.suffix.lower() in SUFFIXES and p.is_file()]
    tables = [path for path in tables if path.suffix.lower() != ".txt"]
    named = [splits.split_named(path.stem) for path in tables]
    test = splits.TEST if splits.TEST in named else splits.VALIDATION
    if named.count(splits.TRAIN) == named.count(test) == 1:
        return [tables[named.index(split)] for split in (splits.TRAIN, test)]
    return tables if len(tables) == 1 else []


def read_labelled(sources: list[Any], label: str | None) -> list[Any]:
    """From one table, or from a training and a test one."""
    parts = [_part(source, label) for source in sources]
    with located(os.fspath(sources[0]) if is_path(sources[0]) else "data"):
        part = parts[0] if len(parts) == 1 else _joined(*parts)
        is_test, used = _is_test(part)
        samples, labels = _as_numbers(part.features)[used], part.labels[used]
    if labels.dtype.kind == "f" and not 0 <= labels.min() <= labels.max() < MAX_CLASSES:
        labels = np.char.mod("%d", labels)
    clients = None if part.clients is None else part.clients[used]
    return splits.as_sets(samples, labels, is_test[used], clients)
