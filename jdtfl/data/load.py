"""`load_data`, which takes a data set from arrays, a path, JDTFL_DATA or the network."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdtfl.data.dataset import Dataset, dataset_from
from jdtfl.data.download import download, is_cached
from jdtfl.data.image_folders import MAX_SIDE
from jdtfl.data.labelled_table import read_labelled
from jdtfl.data.locate import IMAGES, TABLE, DataSource, ReadOptions, describe_sources, locate
from jdtfl.data.tables.frames import is_frame
from jdtfl.data.tables.naming import checked_columns
from jdtfl.settings import SPECS, InputError, located
from jdtfl.settings.spec import checked_count
from jdtfl.system.installation import cache_folder
from jdtfl.system.messages import note

_SHAPES = {"mnist": (28, 28, 1), "fashion_mnist": (28, 28, 1), "cifar10": (32, 32, 3)}
_CLASSES = 10
# MedMNIST's sets, such as "octmnist", can have MNIST's shape and a few of its labels.
_OTHER_MNIST = re.compile(r"(?<!fashion)(?<=[a-eg-z])mnist")


class DataWithOptions(NamedTuple):
    """The arguments of `load_data` as one value for `data`, as the commands pass them."""

    data: Any
    options: ReadOptions


def with_columns(data: Any, columns: Any) -> Any:
    """Return `data` with these `columns` added to its options."""
    if not (columns := checked_columns(columns)):
        return data
    data, options = data if isinstance(data, DataWithOptions) else (data, ReadOptions())
    return DataWithOptions(
        data, options._replace(columns=checked_columns(options.columns) | columns)
    )


def _check_matches_name(data: Dataset, dataset: str, path: Path | None = None) -> None:
    """Refuse data that is named as a built-in set, but has another form.

    Results carry the data set's name, so they would mislead.
    """
    if dataset not in _SHAPES:
        return
    shape, classes = data.train_images.shape[1:], len(data.class_counts)
    is_counted = data.label_values is None or isinstance(data.label_values, tuple)
    last_label = classes - 1 if is_counted else data.label_values[-1]
    is_subset = last_label < _CLASSES and not (path and _OTHER_MNIST.search(path.name.lower()))
    if shape != _SHAPES[dataset]:
        difference = f"images of shape {shape}, where {dataset} has {_SHAPES[dataset]}"
    elif classes != _CLASSES and not is_subset:
        difference = f"{classes} classes, where {dataset} has {_CLASSES}"
    else:
        return
    raise InputError(f"{path or 'the data'} has {difference}. For other data, --set dataset=custom")


def _read(source: DataSource, dataset: str) -> Dataset:
    found = source.read()
    with located(source.path):
        loaded = dataset_from(*found)
    _check_matches_name(loaded, dataset, source.path)
    return loaded


def _content_summary(data: Dataset) -> list[Any]:
    """Return numbers that the copies of a data set share, whatever their samples' order."""
    sums = (images.sum(dtype=np.float64).round(3) for images in (data[0], data[2]))
    return [data.class_counts.tolist(), len(data.test_labels), *sums]


def _check_options(options: ReadOptions, kind: str | None) -> None:
    for name, value in options._asdict().items():
        wanted = IMAGES if name == "image_size" else TABLE
        if value is not None and kind != wanted:
            hint = ", and no channels are given" if name == "columns" else ""
            raise InputError(f"{name} is for {wanted}, which the data is not{hint}")


def _from_path(path: Path, dataset: str, options: ReadOptions) -> Dataset:
    """Read the data set at `path`. If several sources have its name, they must agree."""
    sources = locate(path, dataset, options)
    _check_options(options, sources[0].kind)
    fitting: list[tuple[DataSource, Dataset]] = []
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
    if any(_content_summary(other) != _content_summary(loaded) for _, other in others):
        raise InputError(
            f"{path} holds different data under one name: "
            f"{describe_sources([source for source, _ in fitting])}. Point --data at one"
        )
    for passed_over in errors:
        note(f"using {source.path}, since {passed_over}")
    return loaded


def _load(dataset: str, data: Any, options: ReadOptions) -> Dataset:
    if isinstance(data, str | os.PathLike | None) and (
        path := data or os.environ.get("JDTFL_DATA")
    ):
        return _from_path(Path(path).expanduser(), dataset, options)
    _check_options(options, TABLE if is_frame(data) else None)
    if is_frame(data):
        return dataset_from(*read_labelled([data], options.label, options.columns, options.test))
    if isinstance(data, Dataset):
        return data
    if isinstance(data, tuple | list):
        are_pairs = [len(entry) for entry in data] == [2, 2]
        arrays = [array for pair in data for array in pair] if are_pairs else data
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
    columns: Mapping[str, str] | None = None,
    test: Any = None,
) -> Dataset:
    """Read or download a labelled data set.

    Loading it once saves time when several calls of `train` or `simulate` use it.

    Args:
        dataset: "mnist", "fashion_mnist", "cifar10", or "custom" for your own data.
        data: A path, a data frame, or the arrays (train_images, train_labels, test_images,
            test_labels), flat or as two pairs. The default is the path in $JDTFL_DATA, or else a
            download.
        label: The column of a table that holds the labels.
        image_size: The side in pixels to which the images in a folder are scaled.
        columns: Maps a table's headings to their roles: "label", "client", "split", "feature",
            "category" or "ignore".
        test: A second table with the test set, as a path or a data frame.

    Returns:
        The `Dataset`, checked and in one form whatever its source.

    Example:
        >>> features = np.random.default_rng(0).normal(size=(50, 3))
        >>> labels = (features[:, 0] > 0).astype(int)
        >>> data = load_data("custom", (features[:40], labels[:40], features[40:], labels[40:]))
        >>> data.train_images.shape, data.test_labels.shape
        ((40, 3, 1, 1), (10,))
    """
    dataset = SPECS["dataset"].checked("dataset", dataset)
    if isinstance(data, DataWithOptions):
        data, (label, image_size, columns, test) = data
    if image_size is not None:
        image_size = checked_count("image_size", image_size, 1, MAX_SIDE)
    loaded = _load(dataset, data, ReadOptions(label, image_size, columns or None, test))
    _check_matches_name(loaded, dataset)
    if dataset in _SHAPES and (classes := len(loaded.class_counts)) < _CLASSES:
        note(f"the data has {classes} of {dataset}'s {_CLASSES} classes")
    return loaded


def needs_download(dataset: str, data: Any) -> bool:
    """Return whether `load_data` would have to wait for the network."""
    is_given = data is not None or os.environ.get("JDTFL_DATA")
    return not (is_given or is_cached(dataset, cache_folder() / "data"))
