"""`load_data`: from arrays, a path, JDTFL_DATA or the network, in that order."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdtfl.data.dataset import Dataset, dataset_from
from jdtfl.data.download import download
from jdtfl.data.image_folders import MAX_SIDE
from jdtfl.data.labelled_table import read_labelled
from jdtfl.data.locate import Options, Source, listed, locate
from jdtfl.data.tables.frames import is_frame
from jdtfl.settings import SPECS, InputError, located
from jdtfl.settings.notes import note
from jdtfl.settings.places import cache_folder
from jdtfl.settings.spec import checked_count

_SHAPES = {"mnist": (28, 28, 1), "fashion_mnist": (28, 28, 1), "cifar10": (32, 32, 3)}
_CLASSES = 10
# MedMNIST's sets, such as "octmnist", can have MNIST's shape and a few of its labels.
_RELATIVE = re.compile(r"(?<!fashion)(?<=[a-eg-z])mnist")


class Described(NamedTuple):
    """`load_data`'s arguments as one value for `data`, as the commands pass them."""

    data: Any
    options: Options


def _difference(data: Dataset, dataset: str, subset: bool = False) -> str | None:
    """How `data` differs from the data set of that name, or from any `subset` of its classes."""
    shape, classes = data.train_images.shape[1:], len(data.class_counts)
    if dataset not in _SHAPES:
        return None
    if shape != _SHAPES[dataset]:
        return f"images of shape {shape}, where {dataset} has {_SHAPES[dataset]}"
    is_counted = data.label_values is None or isinstance(data.label_values, tuple)
    last_label = classes - 1 if is_counted else data.label_values[-1]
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


def _check_options(options: Options, taken: str | None) -> None:
    for name, what in (("label", "a table"), ("image_size", "a folder of images")):
        if getattr(options, name) is not None and name != taken:
            raise InputError(f"{name} is for {what}, which the data is not")


def _from_path(path: Path, dataset: str, options: Options) -> Dataset:
    """Of several sources under one name, those that fit it must agree."""
    sources = locate(path, dataset, options)
    _check_options(options, sources[0].option)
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


def _loaded(dataset: str, data: Any, options: Options) -> Dataset:
    if isinstance(data, str | os.PathLike | None) and (
        path := data or os.environ.get("JDTFL_DATA")
    ):
        return _from_path(Path(path).expanduser(), dataset, options)
    _check_options(options, "label" if is_frame(data) else None)
    if is_frame(data):
        return dataset_from(*read_labelled([data], options.label))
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
        raise InputError(
            f"data must be a path or four arrays, or a data frame, not a {type(data).__name__}"
        )
    if dataset == "custom":
        raise InputError("dataset='custom' needs your data: pass --data PATH")
    return dataset_from(*download(dataset, cache_folder() / "data"))


def load_data(
    dataset: str = "mnist",
    data: Any = None,
    *,
    label: str | None = None,
    image_size: int | None = None,
) -> Dataset:
    """Read or download a data set.

    `data` is a path, a data frame, or the arrays (train_images, train_labels, test_images,
    test_labels), flat or as two pairs. Without it, $JDTFL_DATA is the path; without that, the set
    is downloaded. `label` names a table's column of labels, and `image_size` is the side in pixels
    that a folder's images are scaled to.
    """
    dataset = SPECS["dataset"].checked("dataset", dataset)
    if isinstance(data, Described):
        data, (label, image_size) = data
    if image_size is not None:
        image_size = checked_count("image_size", image_size, 1, MAX_SIDE)
    loaded = _loaded(dataset, data, Options(label, image_size))
    if difference := _difference(loaded, dataset):
        note(
            f"the data has {difference}, but the results will call it {dataset}. For other data, "
            "set dataset to custom"
        )
    return loaded
