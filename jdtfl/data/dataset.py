"""A labelled data set in memory."""

import contextlib
import hashlib
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.data.tables.table import listed
from jdtfl.data.text import spelt_twice
from jdtfl.settings import SPECS, InputError, Settings
from jdtfl.settings.values import is_named
from jdtfl.system.messages import note

MAX_SAMPLES = 2**22
MAX_CLASSES = 1000
MAX_BYTES = 2**33
_LEAST_FLAT_SIDE = 8
_VALUES_AT_ONCE = 2**22


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Text in a pytree, which can then still go to a device."""


class Dataset(NamedTuple):
    """Images as (samples, height, width, channels): bytes from 0 to 255, or floats from 0 to 1.

    Feature vectors are (samples, features, 1, 1), and already standardised.
    """

    train_images: Any
    train_labels: Any
    test_images: Any
    test_labels: Any
    class_counts: Any  # (classes,) in the training set
    pixel_mean: Any  # (channels,) on the scale from 0 to 1
    pixel_std: Any
    label_values: Any = None  # (classes,) each class's label as it was given; None for 0, 1, ...
    feature_mean: Any = None  # (features,) as they were given; None for images
    feature_std: Any = None
    owners: Any = None  # (samples,) each training sample's natural client, counted from 0
    client_names: Names | None = None
    feature_names: Names | None = None  # from a table's columns


def _samples(part: str, images: Any) -> np.ndarray:
    images = np.asarray(images)
    if images.dtype == object:  # as from a data frame with flags among its numbers
        with contextlib.suppress(TypeError, ValueError):
            images = images.astype(float)
    if not 2 <= images.ndim <= 4 or not images.size or images.dtype.kind not in "fiub":
        raise InputError(
            f"{part} images must be numbers of shape (samples, height, width[, channels]) "
            f"or (samples, features), not {images.dtype} of shape {images.shape}"
        )
    if len(images) > MAX_SAMPLES or images.nbytes > MAX_BYTES:
        raise InputError(f"the {part} set is past the limit of {MAX_SAMPLES:,} samples and 8 GB")
    if images.dtype.kind == "f" and not np.isfinite(images).all():
        raise InputError(f"{part} images hold NaN or infinity")
    return images


def _images(part: str, images: np.ndarray) -> np.ndarray:
    if images.ndim == 4 and images.shape[1] in (1, 3) and images.shape[3] > 4:
        images = images.transpose(0, 2, 3, 1)  # channels first, as PyTorch has them
    images = images.reshape(*images.shape, *[1] * (4 - images.ndim))
    if images.dtype.kind in "iu":
        if images.min() < 0 or images.max() > 255:
            raise InputError(
                f"{part} images are integers outside 0 to 255: scale them to floats from 0 to 1"
            )
        is_bytes = images.max() > 1
    else:
        images = np.asarray(images, np.float32)
        if not np.isfinite(images).all():
            raise InputError(f"{part} images hold values that are too large for float32")
        in_range = images.min() >= 0 and 1 < images.max() <= 255
        is_bytes = in_range and (images == images.round()).all()
    return np.ascontiguousarray(images, np.uint8 if is_bytes else np.float32)


def are_flat_images(rows: np.ndarray) -> bool:
    """Whether the rows could be square pictures, grey or in colour, of bytes or from 0 to 1."""
    width = rows.shape[1]
    sides = ((math.isqrt(width // channels), channels) for channels in (1, 3))
    if not any(side >= _LEAST_FLAT_SIDE and side**2 * each == width for side, each in sides):
        return False
    low, high = rows.min(), rows.max()
    return bool(low >= 0 and (high <= 1 or (high <= 255 and (rows == np.round(rows)).all())))


def _standardised(train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, ...]:
    """Both sets, and the training set's means and deviations.

    In float64, since a feature such as a time stamp varies only in digits that float32 lacks.
    """
    if train.shape[1:] != test.shape[1:]:
        raise InputError(
            f"training samples have shape {train.shape[1:]}, but test samples {test.shape[1:]}"
        )
    if 4 * max(train.size, test.size) > MAX_BYTES:
        raise InputError("as float32, the features are past the limit of 8 GB")

    def parts(rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, 1 + rows.size // _VALUES_AT_ONCE)

    with np.errstate(all="ignore"):
        mean = train.mean(0, np.float64)
        variance = sum(((part - mean) ** 2).sum(0) for part in parts(train)) / len(train)
        std = np.where(train.max(0) > train.min(0), np.sqrt(variance), 1)
        scaled = [
            np.concatenate([((part - mean) / std).astype(np.float32) for part in parts(rows)])
            for rows in (train, test)
        ]
    if not all(np.isfinite(values).all() for values in (*scaled, std)):
        raise InputError("a feature's values are too far apart to be standardised")
    return *(rows[:, :, None, None] for rows in scaled), mean, std


def _scaled(train_images: Any, test_images: Any) -> dict[str, Any]:
    """The fields of a `Dataset` that hold the samples and their scale."""
    train, test = _samples("training", train_images), _samples("test", test_images)
    if train.ndim == 2 and not are_flat_images(train):
        names = ("train_images", "test_images", "feature_mean", "feature_std")
        unscaled = {"pixel_mean": np.zeros(1, np.float32), "pixel_std": np.ones(1, np.float32)}
        return dict(zip(names, _standardised(train, test), strict=True)) | unscaled
    if train.ndim == 2:
        note(
            f"the rows of {train.shape[1]:,} values look like flattened images, so they share one "
            "scale. If they are features, subtract their means: then each is scaled by itself"
        )
    train, test = _images("training", train), _images("test", test)
    if train.shape[1:] != test.shape[1:] or train.dtype != test.dtype:
        raise InputError(
            f"training images are {train.dtype} {train.shape[1:]}, but test images {test.dtype} "
            f"{test.shape[1:]}"
        )
    _note_unusual_scale(train)
    pixels = train[:: max(1, len(train) // 2000)].reshape(-1, train.shape[-1]) / (
        255 if train.dtype == np.uint8 else 1
    )
    mean, std = pixels.mean(0, np.float64), pixels.std(0, np.float64)
    return {
        "train_images": train,
        "test_images": test,
        "pixel_mean": mean.astype(np.float32),
        "pixel_std": np.where(std > 0, std, 1).astype(np.float32),
    }


def _note_unusual_scale(images: np.ndarray) -> None:
    """The models standardise their input, but the twin's noise is added before that."""
    low, high, is_bytes = float(images.min()), float(images.max()), images.dtype == np.uint8
    if not 0.25 <= (high - low) / (255 if is_bytes else 1) <= 1.5:
        note(
            f"the pixels run from {low:g} to {high:g}{', and count as bytes of 255' * is_bytes}. "
            "twin_noise is meant for pixels from 0 to 1: scale them to floats in that range"
        )


def _labels(part: str, labels: Any, count: int) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.shape not in ((count,), (count, 1)) or labels.dtype.kind not in "fiub":
        raise InputError(
            f"{part} labels must be {count} class numbers, one for each image, not {labels.dtype} "
            f"of shape {labels.shape}"
        )
    if not ((labels >= 0) & (labels < MAX_CLASSES) & (labels == np.floor(labels))).all():
        raise InputError(f"{part} labels must be whole numbers from 0 to {MAX_CLASSES - 1}")
    return labels.reshape(-1).astype(np.int32)


def _numbered(*labels: Any) -> tuple[Names | None, list[Any]]:
    """Labels that are text become their places in the alphabet."""
    arrays = [np.asarray(each) for each in labels]
    if not all(each.size and all(isinstance(x, str) for x in each.flat) for each in arrays):
        return None, arrays
    texts = [each.astype(str) for each in arrays]
    if len(names := np.union1d(*texts)) > MAX_CLASSES:
        raise InputError(f"the labels are past the limit of {MAX_CLASSES:,} classes")
    # In handwriting, a and A are two classes.
    if pair := spelt_twice(name for name in names.tolist() if len(name) > 1):
        raise InputError("the labels {!r} and {!r} look like one. Spell them alike".format(*pair))
    return Names(names.tolist()), [np.searchsorted(names, each) for each in texts]


def _natural_clients(ids: Any) -> dict[str, Any]:
    """Counted in the order in which they first appear."""
    if ids is None:
        return {}
    numbers: dict[str, int] = {}
    owners = [numbers.setdefault(name, len(numbers)) for name in ids.tolist()]
    if pair := spelt_twice(numbers):
        note("{!r} and {!r} count as two clients".format(*pair))
    return {"owners": np.array(owners, np.int32), "client_names": Names(numbers)}


def dataset_from(
    train_images: Any,
    train_labels: Any,
    test_images: Any,
    test_labels: Any,
    clients: Any = None,
    feature_names: Sequence[str] | None = None,
) -> Dataset:
    """Check plain arrays, and bring them into one form. `clients` names each training sample's."""
    samples = _scaled(train_images, test_images) | _natural_clients(clients)
    names, (train_labels, test_labels) = _numbered(train_labels, test_labels)
    train_labels = _labels("training", train_labels, len(samples["train_images"]))
    test_labels = _labels("test", test_labels, len(samples["test_images"]))
    # A class that no sample has would get an output, clients and flipped labels of its own.
    values = np.union1d(train_labels, test_labels)
    train_labels, test_labels = (
        np.searchsorted(values, labels).astype(np.int32) for labels in (train_labels, test_labels)
    )
    counts = np.bincount(train_labels, minlength=len(values)).astype(np.int32)
    if np.count_nonzero(counts) < 2:
        raise InputError("the training labels must hold at least two classes")
    relabelled = names is not None or values[-1] >= len(values)
    values = values if names is None else np.array(names)
    if relabelled:
        note(f"the labels {listed(values)} become the classes 0 to {len(values) - 1}, in order")
    if not counts.all():
        note(f"only the test set has the labels {listed(values[counts == 0])}")
    return Dataset(
        **samples,
        train_labels=train_labels,
        test_labels=test_labels,
        class_counts=counts,
        label_values=(names or values) if relabelled else None,
        feature_names=None if feature_names is None else Names(feature_names),
    )


def describe(data: Dataset) -> dict[str, Any]:
    """What the manifest records. The checksum is of the samples, whatever file they came from."""
    digest = hashlib.sha256(str(data.train_images.shape).encode())
    for array in (*data[:4], *([] if data.owners is None else [data.owners])):
        digest.update(np.ascontiguousarray(array).data)
    lists = {"label_values": data.label_values, "feature_names": data.feature_names}
    counted = {"clients": data.client_names, "features": data.feature_mean}
    mapping = {name: np.asarray(own).tolist() for name, own in lists.items() if own is not None}
    mapping |= {name: len(own) for name, own in counted.items() if own is not None}
    return {
        "train_samples": len(data.train_labels),
        "test_samples": len(data.test_labels),
        "sha256": digest.hexdigest(),
        **mapping,
    }


def implied_by_data(datasets: Collection[Dataset], every: Collection[Settings]) -> dict[str, Any]:
    """Data that names its clients is dealt out to them, unless the user names another partition."""
    counts = [len(data.client_names or ()) for data in datasets]
    is_natural = any(s.partition == "natural" or not is_named(s, "partition") for s in every)
    if not (all(counts) and is_natural):
        return {}
    note(f"the data names {min(counts):,} clients, which partition natural keeps")
    return {"partition": "natural", "clients": min(*counts, int(SPECS["clients"].high))}
