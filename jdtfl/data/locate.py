"""The search for data sets in a user's file or folder."""

import collections
import functools
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jdtfl.data import formats, image_folders, labelled_table, leaf
from jdtfl.data.tables.table import listed
from jdtfl.settings import InputError

TABLE, IMAGES = "a table", "a folder of images"
_MAX_DEPTH = 4
_MAX_FOLDERS = 2000
_MAX_LISTED = 20
_ARCHIVE = re.compile(r"\.(tar(\.\w+)?|t[gxb]z2?|tzst)$", re.IGNORECASE)


class DataSource(NamedTuple):
    """A data set that was found, but not yet read.

    Attributes:
        path: The value of --data that selects this source alone.
        dataset: The data set that its name or its format indicates, if any.
        read: Reads it, and returns the arguments of `dataset_from`.
        unpacked: True for the files in a folder, and False for an archive or an .npz.
        usable: False if reading can only fail, as for an incomplete set of files or a pickle.
        kind: `TABLE` or `IMAGES`, for the sources that take `ReadOptions`.
    """

    path: Path
    dataset: str | None
    read: Callable[[], formats.Arrays]
    unpacked: bool = True
    usable: bool = True
    kind: str | None = None


class ReadOptions(NamedTuple):
    """The keyword arguments of `load_data`, which say how a table or images are read."""

    label: str | None = None
    image_size: int | None = None
    columns: Any = None
    test: Any = None


def _custom_source(path: Path, options: ReadOptions) -> DataSource | None:
    """Return the table, LEAF's files or the folder of images at `path`, if it has any.

    These formats are not searched for in the folders further below.
    """
    is_folder, suffix, name = (
        path.is_dir(),
        path.suffix.lower(),
        _dataset_named(path.absolute().name),
    )
    if files := leaf.files_in(path):
        return DataSource(path, None, functools.partial(leaf.read_leaf, files), False)
    if is_folder and (folders := image_folders.folders_in(path)):
        read = functools.partial(image_folders.read_images, folders, options.image_size)
        return DataSource(path, name, read, False, kind=IMAGES)
    is_table = not is_folder and suffix in labelled_table.SUFFIXES
    if tables := [path] if is_table else labelled_table.files_in(path):
        given = options.label, options.columns, options.test
        read = functools.partial(labelled_table.read_labelled, tables, *given)
        return DataSource(path, _dataset_named(tables[0].name) or name, read, False, kind=TABLE)
    return None


def _dataset_named(*names: str) -> str | None:
    """Return the data set that these names mention. The first one that does so counts."""
    for name in map(str.lower, names):
        if "fashion" in name or "fmnist" in name:
            return "fashion_mnist"
        if other := re.search(r"cifar[-_]?100|(?<![a-z])([ekq]|not)mnist", name):
            return other[0]
        if "mnist" in name or "cifar" in name:
            return "mnist" if "mnist" in name else "cifar10"
    return None


def _file_source(path: Path) -> DataSource | None:
    if path.suffix.lower() == ".npz":
        read = functools.partial(formats.read_npz, path)
        return DataSource(
            path, _dataset_named(path.name), read, False, not formats.is_other_npz(path)
        )
    if _ARCHIVE.search(path.name):
        read = functools.partial(formats.read_cifar_archive, path)
        return DataSource(path, "cifar10", read, False, "-py" not in path.name)
    return None


def _cifar_source(folder: Path) -> DataSource:
    read = functools.partial(formats.read_cifar_folder, folder)
    return DataSource(folder, "cifar10", read, usable=(folder / formats.CIFAR_BATCHES[0]).exists())


def _entries(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the visible folders and files in `folder`."""
    _, children, names = next(os.walk(folder), (None, [], []))
    folders, files = ([folder / n for n in sorted(e) if n[0] != "."] for e in (children, names))
    return folders, files


def _idx_sets(folder: Path) -> dict[str, dict[str, list[Path]]]:
    """Return a folder's IDX files by prefix and part.

    Kaggle puts each file into a folder of its own name, so those folders are searched too.
    """
    folders, files = _entries(folder)
    files += [file for each in folders if formats.idx_name(each.name) for file in _entries(each)[1]]
    sets: dict[str, dict[str, list[Path]]] = collections.defaultdict(dict)
    for file in files:
        if name := formats.idx_name(file.name):
            sets[name.prefix].setdefault(name.part, []).append(file)
    return sets


def _idx_source(folder: Path, prefix: str, files: dict[str, list[Path]]) -> DataSource:
    # MNIST and Fashion-MNIST share their file names, so only the folders tell them apart.
    return DataSource(
        files.get(formats.IDX_PARTS[0], next(iter(files.values())))[0],
        _dataset_named(prefix, *Path(os.path.abspath(folder)).parts[:-3:-1]),
        functools.partial(formats.read_idx, files),
        usable=len(files) == len(formats.IDX_PARTS),
    )


def _outside_own_folder(folder: Path) -> Path:
    whole = Path(os.path.abspath(folder))
    return whole.parent if formats.idx_name(whole.name) else folder


def _named_idx_source(path: Path, name: formats.IdxName) -> DataSource:
    """Return the source of an IDX file, with those of its siblings whose names match best."""

    def likeness(file: Path) -> tuple[bool, ...]:
        return (
            file.name.lower().endswith(".gz") == path.name.lower().endswith(".gz"),
            (".idx" in file.name) == (".idx" in path.name),
        )

    folder = _outside_own_folder(path.parent)
    files = {
        part: [file for file in copies if likeness(file) == max(map(likeness, copies))]
        for part, copies in _idx_sets(folder)[name.prefix].items()
    }
    return _idx_source(folder, name.prefix, files | {name.part: [path]})._replace(path=path)


def _source_at(path: Path, options: ReadOptions) -> DataSource:
    if name := formats.idx_name(path.name):
        return _named_idx_source(path, name)
    if path.name in formats.CIFAR_BATCHES:
        return _cifar_source(path.parent)
    if source := _file_source(path) or _custom_source(path, options):
        return source
    raise InputError(f"{path} is not an IDX file, a CIFAR-10 archive, an .npz, a table or JSON")


def _sources_in(folder: Path) -> Iterator[DataSource]:
    for prefix, parts in _idx_sets(folder).items():
        yield _idx_source(folder, prefix, parts)
    _, files = _entries(folder)
    if {"data_batch_1.bin", "data_batch_1"} & {file.name for file in files}:
        yield _cifar_source(folder)
    if name := formats.prepared_name(folder):
        yield DataSource(folder, name, functools.partial(formats.read_prepared, folder))
    for file in files:
        may_hold_data = file.suffix.lower() == ".npz" or _dataset_named(file.name) == "cifar10"
        if may_hold_data and (source := _file_source(file)):
            yield source


def _folders_under(root: Path) -> Iterator[Path]:
    """Yield folders breadth first, so that a huge unrelated tree does not hide the data."""
    waiting = collections.deque([(root, 0)])
    while waiting:
        folder, depth = waiting.popleft()
        yield folder
        if depth < _MAX_DEPTH:
            children, _ = _entries(folder)
            waiting += [(c, depth + 1) for c in children if not formats.idx_name(c.name)]


def describe_sources(sources: Sequence[DataSource]) -> str:
    """List the sources for a message."""
    named = [f"{s.dataset or 'unnamed data'} in {s.path}" for s in sources[:_MAX_LISTED]]
    return ", ".join(named) + (", and more" if len(sources) > _MAX_LISTED else "")


def _candidates(sources: list[DataSource], dataset: str) -> list[DataSource]:
    if matching := [source for source in sources if source.dataset == dataset]:
        return sorted(
            matching, key=lambda s: (not s.unpacked, s.path if s.path.is_dir() else s.path.parent)
        )
    unnamed = [s for s in sources if s.dataset is None or dataset == "custom"]
    return unnamed if len(unnamed) == 1 and (len(sources) == 1 or unnamed[0].unpacked) else []


def locate(path: Path, dataset: str, options: ReadOptions) -> list[DataSource]:
    """Return the sources at `path` that are named `dataset`, or else the only unnamed one.

    Unpacked sources come first, since they are the quickest to read.
    """
    if not path.exists():
        raise InputError(f"the data path {path} does not exist")
    folders: Iterator[Path] = iter(())
    if path.is_dir():
        folders = _folders_under(_outside_own_folder(path))
        sources = [s for f in itertools.islice(folders, _MAX_FOLDERS) for s in _sources_in(f)]
        if not any(s.usable for s in sources) and (own := _custom_source(path, options)):
            sources = [own]
    else:
        sources = [_source_at(path, options)]
    usable = [source for source in sources if source.usable]
    # A source that is not usable is the last resort, since reading it tells the user what is wrong.
    if candidates := _candidates(usable, dataset) or _candidates(sources, dataset):
        return candidates
    if next(folders, None):
        raise InputError(
            f"{path} has over {_MAX_FOLDERS:,} folders: point --data closer to the data"
        )
    if not sources and (tables := labelled_table.tables_in(path)):
        raise InputError(
            f"{path} holds {listed([table.name for table in tables])}, which are not one "
            "training and one test table. Name them with --data FILE and --test-data FILE, or "
            "with test= in load_data"
        )
    if not sources:
        raise InputError(
            f"{path} holds no IDX files, CIFAR-10 binaries, .npz or TFDS folder; nor a table, "
            "LEAF's JSON, or a folder of images for each class"
        )
    advice = ["point --data at one"] if len(sources) > 1 else []
    if dataset != "custom":
        advice.append("--set dataset=NAME, where custom takes any")
    raise InputError(
        f"found no single {'data set' if dataset == 'custom' else dataset} in {path}, but "
        f"{describe_sources(usable or sources)}. To choose, {', or '.join(advice)}"
    )
