"""A data set from a table with a row for each sample, and a column of labels."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdtfl.data import splits
from jdtfl.data.dataset import MAX_BYTES, MAX_CLASSES
from jdtfl.data.tables.body import Body
from jdtfl.data.tables.naming import checked_columns, column_name, position_of
from jdtfl.data.tables.numerals import is_number
from jdtfl.data.tables.opening import is_path, open_table
from jdtfl.data.tables.table import SourceTable, listed
from jdtfl.data.text import similar_pair
from jdtfl.settings import InputError, located, unknown_name
from jdtfl.system.messages import note

SUFFIXES = (".csv", ".tsv", ".txt", ".data", ".xlsx", ".parquet")
_USUAL_NAMES = {
    "label": ("label", "labels", "class", "target", "y"),
    "client": ("client", "client_id"),
    "split": ("split",),
}
_ROLES = (*_USUAL_NAMES, "feature", "category", "ignore")
# A row's number would give its label away, in a table that is sorted by class.
_ROW_NUMBERS = ("", "id", "index", "unnamed_0")
_MAX_CATEGORIES = 100


class _Samples(NamedTuple):
    """The columns of one table: its features by name, and each row's label, client and split."""

    features: dict[str, np.ndarray]  # numbers, or text
    labels: np.ndarray
    clients: np.ndarray | None
    splits: np.ndarray | None


def _user_roles(label: str | None, columns: Any) -> dict[str, str]:
    """Return the role that the user gives each column."""
    user_roles = {
        heading: role.strip().lower() for heading, role in checked_columns(columns).items()
    }
    for heading, role in user_roles.items():
        if role not in _ROLES:
            raise InputError(f"for {heading!r}: {unknown_name('column of data', role, _ROLES)}")
    if label is not None and user_roles.setdefault(str(label), "label") != "label":
        raise InputError(f"the column {label!r} is given two meanings")
    return user_roles


def _roles(table: SourceTable, user_roles: Mapping[str, str], is_test: bool) -> dict[int, str]:
    """Return each column's role: as the user names it, or else by its usual name."""
    roles: dict[int, str] = {}
    for heading, role in user_roles.items():
        try:
            at = position_of(table, heading)
        except InputError:
            if is_test and role in ("client", "ignore"):
                continue
            raise
        if at in roles or (role in _USUAL_NAMES and role in roles.values()):
            raise InputError(f"{heading!r} cannot be {role}: that column or role is named already")
        roles[at] = role
    free = {at: column_name(h) for at, h in enumerate(table.header) if at not in roles}
    for role in (role for role in _USUAL_NAMES if role not in roles.values()):
        for at in [at for name in _USUAL_NAMES[role] for at in free if free[at] == name][:1]:
            roles[at] = role
            if role == "label" and not free[at].startswith("label"):
                note(f"the labels are the column {table.header[at]!r}")
    if "label" not in roles.values():
        found, last = f"no column is called label. It has {table.listed()}", table.header[-1]
        raise InputError(
            f"{found if table.has_names else 'it has no header'}. Name the labels' column or give "
            f"its number, as in --label {shlex.quote(last)}, or load_data(..., label={last!r})"
        )
    numbering = [at for at, name in free.items() if name in _ROW_NUMBERS]
    if named := [table.header[at] for at in numbering if table.header[at]]:
        note(f"ignoring the column {listed(named)}, which only names the rows")
    every = dict.fromkeys(range(len(table.header)), "feature")
    return every | dict.fromkeys(numbering, "ignore") | roles


def _texts(body: Body, at: int, name: str) -> np.ndarray:
    labels = body.labels(at)
    if "" in labels.names:
        raise InputError(f"{body.place(labels.first_row(''))}, {name}: the value is missing")
    return np.array(labels.names)[labels.codes]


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


def _features(table: SourceTable, body: Body, roles: Mapping[int, str]) -> dict[str, np.ndarray]:
    """Return the features by name. A column with any number must be all numbers, or a category."""
    names = {at: table.header[at] for at, role in roles.items() if role in ("feature", "category")}
    if not names:
        raise InputError("it has no column of features beside the labels")
    if len(set(names.values())) < len(names):
        raise InputError("two columns have the same name")
    numeric = {at: n for at, n in names.items() if roles[at] == "feature" and body.has_numbers(at)}
    try:
        found = dict(zip(numeric, body.numbers(numeric), strict=True))
        for at, values in found.items():
            for row in np.flatnonzero(~np.isfinite(values) | np.iscomplex(values))[:1].tolist():
                place = f"{body.place(row)}, {names[at]}"
                raise InputError(f"{place}: the value is missing, infinite or complex")
    except InputError as error:
        raise InputError(
            f"{error}. To read a column as text or to leave it out, add --data-column "
            "NAME=category or NAME=ignore, or pass that in columns"
        ) from None
    for at in names.keys() - found.keys():
        texts, codes = body.labels(at)
        found[at] = np.array(texts)[codes]
        if roles[at] == "category" and len(texts) > min(_MAX_CATEGORIES, len(codes) // 2):
            raise InputError(f"{names[at]} has {len(texts):,} values, too many for a category")
    return {name: found[at].real for at, name in names.items()}


def _read_samples(source: Any, user_roles: Mapping[str, str], is_test: bool) -> _Samples:
    wanted = [column_name(heading) for heading in user_roles]
    if "label" not in user_roles.values():
        wanted += _USUAL_NAMES["label"][:-1]  # A lone "y" is too weak a sign of a header.

    def count_known(fields: list[str]) -> int:
        return any(column_name(field) in wanted and not field.isdigit() for field in fields)

    table, _ = open_table(source, count_known, names=user_roles)
    with located(os.fspath(source) if is_path(source) else "data"):
        roles = _roles(table, user_roles, is_test)
        at = {role: position for position, role in roles.items()}
        others = (n for n, role in roles.items() if role not in ("label", "ignore"))
        body = table.read([at["label"], *others])
        return _Samples(
            _features(table, body, roles),
            _labels(body, at["label"], table.header[at["label"]]),
            _texts(body, at["client"], "client") if "client" in at and not is_test else None,
            _texts(body, at["split"], "split") if "split" in at else None,
        )


def _as_numbers(features: Mapping[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """Return the samples and their features' names. Text is one-hot encoded."""
    columns, names, used = [], [], []
    for name, values in features.items():
        if values.dtype.kind != "U":
            columns.append(values[:, None])
            names.append(name)
            used.append(name)
        elif len(categories := np.unique(values)) <= min(_MAX_CATEGORIES, len(values) // 2):
            if pair := similar_pair(categories.tolist()):
                note("in the column {!r}, {!r} and {!r} count as two values".format(name, *pair))
            columns.append(values[:, None] == categories[None])
            names += [f"{name}={category}" for category in categories]
            used.append(f"{name} (a flag for each of {len(categories)} values)")
        else:
            note(f"ignoring the column {name!r}, which is text with {len(categories):,} values")
        if 8 * len(values) * len(names) > MAX_BYTES:
            raise InputError("the features are past the limit of 8 GB")
    if not columns:
        raise InputError("it has no column of numbers or categories beside the labels")
    note(f"the features are {listed(used)}")
    return np.hstack(columns, dtype=float), names


def _test_and_used_masks(samples: _Samples) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each sample is in the test set, and whether it is used at all."""
    if samples.splits is None:
        groups = samples.labels if samples.clients is None else samples.clients
        return splits.hold_out(groups), np.ones(len(groups), bool)
    names, places = np.unique(samples.splits, return_inverse=True)
    meant = list(map(splits.split_of_word, names))
    if None in meant or splits.TRAIN not in meant or not (test := splits.choose_test_split(meant)):
        raise InputError(f"the column split needs train and test, and has {listed(names.tolist())}")
    own = np.array(meant)[places]
    return own == test, np.isin(own, [splits.TRAIN, test])


def _joined(train: _Samples, test: _Samples) -> _Samples:
    """Join a training and a test table, which must have the same columns."""

    def kinds(samples: _Samples) -> dict[str, str]:
        return {name: values.dtype.kind for name, values in samples.features.items()}

    if differing := sorted({name for name, _ in kinds(train).items() ^ kinds(test).items()}):
        raise InputError(
            f"the training and the test file differ in the columns {listed(differing)}"
        )
    if train.labels.dtype.kind != test.labels.dtype.kind:
        raise InputError("one file's labels are numbers, and the other's are text")
    return _Samples(
        {name: np.append(values, test.features[name]) for name, values in train.features.items()},
        np.append(train.labels, test.labels),
        None if train.clients is None else np.append(train.clients, [""] * len(test.labels)),
        np.repeat([splits.TRAIN, splits.TEST], [len(train.labels), len(test.labels)]),
    )


def tables_in(folder: Path) -> list[Path]:
    """Return the files in a folder that may be tables."""
    return [
        p for p in splits.visible_entries(folder) if p.suffix.lower() in SUFFIXES and p.is_file()
    ]


def files_in(folder: Path) -> list[Path]:
    """Return a folder's only table, or its training and its test table.

    Files that end in .txt are tried last, since one may be a README.
    """
    every = tables_in(folder)
    others = [path for path in every if path.suffix.lower() != ".txt"]
    for tables in (others, every):
        named = [splits.split_in_name(path.stem) for path in tables]
        test = splits.TEST if splits.TEST in named else splits.VALIDATION
        if named.count(splits.TRAIN) == named.count(test) == 1:
            return [tables[named.index(split)] for split in (splits.TRAIN, test)]
        if len(tables) == len(others) == 1:
            return tables
    return []


def read_labelled(sources: list[Any], label: str | None, columns: Any, test: Any) -> list[Any]:
    """Return the arguments of `dataset_from`, from one table or from a training and a test one."""
    if test is not None and len(sources) > 1:
        raise InputError("the folder has a test file already: name the training file as the data")
    sources, user_roles = sources if test is None else [*sources, test], _user_roles(label, columns)
    tables = [
        _read_samples(source, user_roles, is_test=at > 0) for at, source in enumerate(sources)
    ]
    with located(os.fspath(sources[0]) if is_path(sources[0]) else "data"):
        if test is not None and tables[0].splits is not None:
            raise InputError("its column split gives a test set already: set that to ignore")
        joined = tables[0] if len(tables) == 1 else _joined(*tables)
        is_test, used = _test_and_used_masks(joined)
        (samples, names), labels = _as_numbers(joined.features), joined.labels[used]
    if labels.dtype.kind == "f" and not 0 <= labels.min() <= labels.max() < MAX_CLASSES:
        labels = np.char.mod("%d", labels)
    clients = None if joined.clients is None else joined.clients[used]
    return [*splits.split_arrays(samples[used], labels, is_test[used], clients), names]
