"""Find the wanted data set in a user's file or folder."""

import functools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jdtfl.data import formats
from jdtfl.settings import InputError

_MOST_DEPTH = 4
_MOST_FOLDERS = 2000
_ARCHIVE = re.compile(r"\.(tar(\.\w+)?|t[gxb]z2?|tzst)$", re.IGNORECASE)


class Source(NamedTuple):
    path: Path
    dataset: str | None  # what its name or format says that it holds
    read: Callable[[], formats.Arrays]


def _named(*names: str) -> str | None:
    """The data set that the first telling name speaks of."""
    for name in map(str.lower, names):
        if "fashion" in name or "fmnist" in name:
            return "fashion_mnist"
        if other := re.search(r"cifar[-_]?100|(?<![a-z])[ekq]mnist", name):
            return other[0]
        if "mnist" in name or "cifar" in name:
            return "mnist" if "mnist" in name else "cifar10"
    return None


def _file_source(path: Path) -> Source | None:
    if path.suffix.lower() == ".npz":
        return Source(path, _named(path.name), functools.partial(formats.read_npz, path))
    if _ARCHIVE.search(path.name):
        return Source(path, "cifar10", functools.partial(formats.read_cifar_archive, path))
    return None


def _sources_in(folder: Path, names: list[str]) -> Iterator[Source]:
    if idx := {part: folder / name for name in names if (part := formats.idx_part(name))}:
        # MNIST and Fashion-MNIST share their file names, so only the folders tell them apart.
        yield Source(
            folder,
            _named(*folder.absolute().parts[:-3:-1]),
            functools.partial(formats.read_idx, idx),
        )
    if {"data_batch_1.bin", "data_batch_1"} & set(names):
        yield Source(folder, "cifar10", functools.partial(formats.read_cifar_folder, folder))
    if "dataset_info.json" in names:
        yield Source(
            folder, formats.prepared_name(folder), functools.partial(formats.read_prepared, folder)
        )
    for name in names:
        if (source := _file_source(folder / name)) and (
            name.lower().endswith(".npz") or _named(name) == "cifar10"
        ):
            yield source


def _sources_under(root: Path) -> Iterator[Source]:
    for count, (folder, children, names) in enumerate(os.walk(root, followlinks=True)):
        if count == _MOST_FOLDERS:
            raise InputError(
                f"{root} has over {_MOST_FOLDERS:,} folders: point --data closer to the data"
            )
        deep = len(Path(folder).relative_to(root).parts) >= _MOST_DEPTH
        children[:] = [] if deep else sorted(child for child in children if child[0] != ".")
        yield from _sources_in(Path(folder), sorted(name for name in names if name[0] != "."))


def locate(path: Path, dataset: str) -> Source:
    if not path.exists():
        raise InputError(f"the data path {path} does not exist")
    source = _file_source(path) if path.is_file() else None
    if (
        source is None
        and path.is_file()
        and not (formats.idx_part(path.name) or path.name in formats.CIFAR_BATCHES)
    ):
        raise InputError(f"{path} is not an IDX file, a CIFAR-10 archive or an .npz")
    sources = [source] if source else list(_sources_under(path if path.is_dir() else path.parent))
    # Of several copies, CIFAR-10's pickled version goes last: it can only be refused.
    sources.sort(key=lambda s: ("-py" in s.path.name, s.path.is_file()))
    if matching := [source for source in sources if source.dataset == dataset]:
        return matching[0]
    unnamed = [s for s in sources if s.dataset is None or dataset == "custom"]
    if len(unnamed) == 1 and (len(sources) == 1 or unnamed[0].path.is_dir()):
        return unnamed[0]
    if not sources:
        raise InputError(f"{path} holds no IDX files, CIFAR-10 binaries, .npz or TFDS folder")
    found = ", ".join(f"{s.dataset or 'unnamed data'} in {s.path}" for s in sources[:6])
    raise InputError(
        f"found no single {dataset} in {path}, but {found}. Point --data at one, or --set "
        "dataset=NAME (custom takes any)"
    )
