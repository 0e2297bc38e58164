"""`load_data`: from arrays, a path, JDTFL_DATA or the network, in that order."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.data.dataset import Dataset, dataset_from
from jdtfl.data.download import download
from jdtfl.data.locate import Source, listed, locate
from jdtfl.settings import SPECS, InputError, located
from jdtfl.settings.notes import note
from jdtfl.settings.places import cache_folder

_SHAPES = {"mnist": (28, 28, 1), "fashion_mnist": (28, 28, 1), "cifar10": (32, 32, 3)}
_CLASSES = 10
# MedMNIST's sets, such as "octmnist", can have MNIST's shape and a few of its labels.
_RELATIVE = re.compile(r"(?<!fashion)(?<=[a-eg-z])mnist")


def _difference(data: Dataset, dataset: str, subset: bool = False) -> str | None:
    """How `data` differs from the data set of that name, or from any `subset` of its classes."""
    shape, classes = data.train_images.shape[1:], len(data.class_counts)
    if dataset not in _SHAPES:
        return None
    if shape != _SHAPES[dataset]:
        return f"images of shape {shape}, where {dataset} has {_SHAPES[dataset]}"
    last_label = classes - 1 if data.label_values is None else data.label_values[-1]
    if classes == _CLASSES or (subset and last_label < _CLASSES):
        return None
    return f"{classes} classes, where {dataset} has {_CLASSES}"


def _read(source: Source, dataset: str) -> Dataset:
    found = source.read()
    with located(source.path):
        loaded = dataset_from(*found)
    # A file with a name of the user's own passes, with a note, like plain arrays.
    if source.dataset or source.unpacked:
        subset = not _RELATIVE.search(source.path.name.lower())
        if difference := _difference(loaded, dataset, subset):
            raise InputError(
                f"{source.path} has {difference}. For other data, --set dataset=custom"
            )
    return loaded


def _contents(data: Dataset) -> list[Any]:
    """What copies of one data set share, in whatever order they hold its samples."""
    sums = (images.sum(dtype=np.float64).round(3) for images in (data[0], data[2]))
    return [data.class_counts.tolist(), len(data.test_labels), *sums]


def _from_path(path: Path, dataset: str) -> Dataset:
    """Of several sources under one name, those that fit it must agree."""
    sources = locate(path, dataset)
    fitting: list[tuple[Source, Dataset]] = []
    errors = []
    for source in sources:
        if fitting and fitting[0][0].unpacked and not source.unpacked:
            # An archive beside its own files is usual, and slow to read.
            if source.path.suffix.lower() == ".npz":
                note(f"using {fitting[0][0].path}, and not {source.path}")
            continue
        try:
            fitting.append((source, _read(source, dataset)))
        except InputError as error:
            errors.append(error)
    if not fitting:
        raise errors[0]
    (source, loaded), *others = fitting
    if any(_contents(other) != _contents(loaded) for _, other in others):
        raise InputError(
            f"{path} holds different data under one name: "
            f"{listed([source for source, _ in fitting])}. Point --data at one"
        )
    for passed_over in errors:
        note(f"using {source.path}, since {passed_over}")
    return loaded


def _loaded(dataset: str, data: Any) -> Dataset:
    if isinstance(data, Dataset):
        return data
    if isinstance(data, tuple | list):
        arrays = (
            [array for pair in data for array in pair] if [len(x) for x in data] == [2, 2] else data
        )
        if len(arrays) != 4:
            raise InputError("data must be (train_images, train_labels, test_images, test_labels)")
        return dataset_from(*arrays)
    if not isinstance(data, str | os.PathLike | None):
        raise InputError(f"data must be a path or four arrays, not a {type(data).__name__}")
    if path := data or os.environ.get("JDTFL_DATA"):
        return _from_path(Path(path).expanduser(), dataset)
    if dataset == "custom":
        raise InputError("dataset='custom' needs your data: pass --data PATH")
    return dataset_from(*download(dataset, cache_folder() / "data"))


def load_data(dataset: str = "mnist", data: Any = None) -> Dataset:
    """Read or download a data set.

    `data` is a path, or the arrays (train_images, train_labels, test_images, test_labels), flat
    or as two pairs. Without it, $JDTFL_DATA is the path; without that, the set is downloaded.
    """
    dataset = SPECS["dataset"].checked("dataset", dataset)
    loaded = _loaded(dataset, data)
    if difference := _difference(loaded, dataset):
        note(
            f"the data has {difference}, but the results will call it {dataset}. For other data, "
            "set dataset to custom"
        )
    return loaded
