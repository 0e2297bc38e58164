"""`load_data`: from arrays, a path, JDTFL_DATA or the network, in that order."""

import os
from pathlib import Path
from typing import Any

from jdtfl.data.dataset import Dataset, dataset_from
from jdtfl.data.download import download
from jdtfl.data.locate import locate
from jdtfl.settings import SPECS, InputError
from jdtfl.settings.text import cache_folder

_SHAPES = {"mnist": (28, 28, 1), "fashion_mnist": (28, 28, 1), "cifar10": (32, 32, 3)}


def load_data(dataset: str = "mnist", data: Any = None) -> Dataset:
    """Read or download a data set.

    `data` is a path, or the arrays (train_images, train_labels, test_images, test_labels), flat
    or as two pairs. Without it, $JDTFL_DATA is the path; without that, the set is downloaded.
    """
    dataset = SPECS["dataset"].checked("dataset", dataset)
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
    path = data or os.environ.get("JDTFL_DATA")
    if not path and dataset == "custom":
        raise InputError("dataset='custom' needs your data: pass --data PATH")
    if not path:
        return dataset_from(*download(dataset, cache_folder() / "data"))
    source = locate(Path(path).expanduser(), dataset)
    found = source.read()
    try:
        loaded = dataset_from(*found)
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None
    shape = loaded.train_images.shape[1:]
    if source.path.is_dir() and shape != _SHAPES.get(dataset, shape):
        raise InputError(
            f"{source.path} has images of shape {shape}, which is not {dataset}: --set "
            "dataset=custom"
        )
    return loaded
