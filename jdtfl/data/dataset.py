"""A labelled data set in memory."""

import contextlib
import hashlib
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.data.tables.table import listed
from jdtfl.data.text import similar_pair
from jdtfl.settings import SPECS, InputError, Settings
from jdtfl.settings.values import is_named
from jdtfl.system.messages import note

MAX_SAMPLES = 2**22
MAX_CLASSES = 1000
MAX_BYTES = 2**33
_MIN_IMAGE_SIDE = 8
_VALUES_AT_ONCE = 2**22


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Names that are a static part of a pytree, so that the pytree can go to a device."""


class Dataset(NamedTuple):
    """A labelled data set in memory. `load_data` returns one, and `train` takes it as `data`.

    Images are bytes from 0 to 255, or floats from 0 to 1. Feature vectors have the shape
    (samples, features, 1, 1), and are standardised already.

    Attributes:
        train_images: The training samples, shape (samples, height, width, channels).
        train_labels: Their classes, counted from 0, shape (samples,).
        test_images: The test samples, in the same form.
        test_labels: Their classes.
        class_counts: The number of training samples in each class, shape (classes,).
        pixel_mean: Each colour channel's mean, on the scale from 0 to 1, shape (channels,).
        pixel_std: Each colour channel's standard deviation, on the same scale.
        label_values: Each class's label as it was given, or None if they were 0, 1 and so on.
        feature_mean: Each feature's mean before it was standardised, or None for images.
        feature_std: Each feature's standard deviation before that, or None for images.
        owners: The client of each training sample, counted from 0, if the data names clients.
        client_names: The names of those clients.
        feature_names: The names of a table's features.

    Example:
        >>> import jdtfl
        >>> images = np.random.default_rng(0).random((40, 8, 8))
        >>> labels = np.arange(40) % 2
        >>> data = jdtfl.load_data("custom", (images[:30], labels[:30], images[30:], labels[30:]))
        >>> data.train_images.shape, data.class_counts.tolist()
        ((30, 8, 8, 1), [15, 15])
    """

    train_images: Any
    train_labels: Any
    test_images: Any
    test_labels: Any
    class_counts: Any
    pixel_mean: Any
    pixel_std: Any
    label_values: Any = None
    feature_mean: Any = None
    feature_std: Any = None
    owners: Any = None
    client_names: Names | None = None
    feature_names: Names | None = None


def _checked_samples(split: str, images: Any) -> np.ndarray:
    images = np.asarray(images)
    if images.dtype == object:  # as from a data frame with flags among its numbers
        with contextlib.suppress(TypeError, ValueError):
            images = images.astype(float)
    if not 2 <= images.ndim <= 4 or not images.size or images.dtype.kind not in "fiub":
        raise InputError(
            f"{split} images must be numbers of shape (samples, height, width[, channels]) "
            f"or (samples, features), not {images.dtype} of shape {images.shape}"
        )
    if len(images) > MAX_SAMPLES or images.nbytes > MAX_BYTES:
        raise InputError(f"the {split} set is past the limit of {MAX_SAMPLES:,} samples and 8 GB")
    if images.dtype.kind == "f" and not np.isfinite(images).all():
        raise InputError(f"{split} images hold NaN or infinity")
    return images


def _checked_images(split: str, images: np.ndarray) -> np.ndarray:
    """Return images as (samples, height, width, channels), in bytes or in float32."""
    if images.ndim == 4 and images.shape[1] in (1, 3) and images.shape[3] > 4:
        images = images.transpose(0, 2, 3, 1)  # channels first, as PyTorch has them
    images = images.reshape(*images.shape, *[1] * (4 - images.ndim))
    if images.dtype.kind in "iu":
        if images.min() < 0 or images.max() > 255:
            raise InputError(
                f"{split} images are integers outside 0 to 255: scale them to floats from 0 to 1"
            )
        is_bytes = images.max() > 1
    else:
        images = np.asarray(images, np.float32)
        if not np.isfinite(images).all():
            raise InputError(f"{split} images hold values that are too large for float32")
        in_range = images.min() >= 0 and 1 < images.max() <= 255
        is_bytes = in_range and (images == images.round()).all()
    return np.ascontiguousarray(images, np.uint8 if is_bytes else np.float32)


def are_flat_images(rows: np.ndarray) -> bool:
    """Return whether the rows could be flattened square images, grey or in colour."""
    width = rows.shape[1]
    sides = ((math.isqrt(width // channels), channels) for channels in (1, 3))
    if not any(side >= _MIN_IMAGE_SIDE and side**2 * each == width for side, each in sides):
        return False
    low, high = rows.min(), rows.max()
    return bool(low >= 0 and (high <= 1 or (high <= 255 and (rows == np.round(rows)).all())))


def _standardised(train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return both sets standardised, and the training set's means and standard deviations.

    This is done in float64, since a feature such as a time stamp varies only in digits that float32
    lacks.
    """
    if train.shape[1:] != test.shape[1:]:
        raise InputError(
            f"training samples have shape {train.shape[1:]}, but test samples {test.shape[1:]}"
        )
    if 4 * max(train.size, test.size) > MAX_BYTES:
        raise InputError("as float32, the features are past the limit of 8 GB")

    def blocks(rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, 1 + rows.size // _VALUES_AT_ONCE)

    with np.errstate(all="ignore"):
        mean = train.mean(0, np.float64)
        variance = sum(((block - mean) ** 2).sum(0) for block in blocks(train)) / len(train)
        std = np.where(train.max(0) > train.min(0), np.sqrt(variance), 1)
        scaled = [
            np.concatenate([((block - mean) / std).astype(np.float32) for block in blocks(rows)])
            for rows in (train, test)
        ]
    if not all(np.isfinite(values).all() for values in (*scaled, std)):
        raise InputError("a feature's values are too far apart to be standardised")
    return *(rows[:, :, None, None] for rows in scaled), mean, std


def _samples_and_scale(train_images: Any, test_images: Any) -> dict[str, Any]:
    """Return the fields of a `Dataset` that hold the samples and their scale."""
    train, test = _checked_samples("training", train_images), _checked_samples("test", test_images)
    if train.ndim == 2 and not are_flat_images(train):
        names = ("train_images", "test_images", "feature_mean", "feature_std")
        unscaled = {"pixel_mean": np.zeros(1, np.float32), "pixel_std": np.ones(1, np.float32)}
        return dict(zip(names, _standardised(train, test), strict=True)) | unscaled
    if train.ndim == 2:
        note(
            f"the rows of {train.shape[1]:,} values look like flattened images, so they share one "
            "scale. If they are features, subtract their means: then each is scaled by itself"
        )
    train, test = _checked_images("training", train), _checked_images("test", test)
    if train.shape[1:] != test.shape[1:] or train.dtype != test.dtype:
        raise InputError(
            f"training images are {train.dtype} {train.shape[1:]}, but test images {test.dtype} "
            f"{test.shape[1:]}"
        )
    _note_unusual_scale(train)
    full_scale = 255 if train.dtype == np.uint8 else 1
    subsample = train[:: max(1, len(train) // 2000)]
    pixels = subsample.reshape(-1, train.shape[-1]) / full_scale
    mean, std = pixels.mean(0, np.float64), pixels.std(0, np.float64)
    return {
        "train_images": train,
        "test_images": test,
        "pixel_mean": mean.astype(np.float32),
        "pixel_std": np.where(std > 0, std, 1).astype(np.float32),
    }


def _note_unusual_scale(images: np.ndarray) -> None:
    """Tell the user if the pixels do not span about 0 to 1.

    The models standardise their input, but the twin's noise is added before that.
    """
    low, high, is_bytes = float(images.min()), float(images.max()), images.dtype == np.uint8
    if not 0.25 <= (high - low) / (255 if is_bytes else 1) <= 1.5:
        as_bytes = ", and count as bytes of 255" if is_bytes else ""
        note(
            f"the pixels run from {low:g} to {high:g}{as_bytes}. "
            "twin_noise is meant for pixels from 0 to 1: scale them to floats in that range"
        )


def _checked_labels(split: str, labels: Any, count: int) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.shape not in ((count,), (count, 1)) or labels.dtype.kind not in "fiub":
        raise InputError(
            f"{split} labels must be {count} class numbers, one for each image, not {labels.dtype} "
            f"of shape {labels.shape}"
        )
    if not ((labels >= 0) & (labels < MAX_CLASSES) & (labels == np.floor(labels))).all():
        raise InputError(f"{split} labels must be whole numbers from 0 to {MAX_CLASSES - 1}")
    return labels.reshape(-1).astype(np.int32)


def _number_text_labels(*labels: Any) -> tuple[Names | None, list[Any]]:
    """Return the names of text labels, and the labels as indices in alphabetical order."""
    arrays = [np.asarray(each) for each in labels]
    if not all(each.size and all(isinstance(x, str) for x in each.flat) for each in arrays):
        return None, arrays
    texts = [each.astype(str) for each in arrays]
    if len(names := np.union1d(*texts)) > MAX_CLASSES:
        raise InputError(f"the labels are past the limit of {MAX_CLASSES:,} classes")
    # In handwriting, a and A are two classes.
    if pair := similar_pair(name for name in names.tolist() if len(name) > 1):
        raise InputError("the labels {!r} and {!r} look like one. Spell them alike".format(*pair))
    return Names(names.tolist()), [np.searchsorted(names, each) for each in texts]


def _natural_clients(ids: Any) -> dict[str, Any]:
    """Return the clients that the data names, numbered in the order of their first samples."""
    if ids is None:
        return {}
    numbers: dict[str, int] = {}
    owners = [numbers.setdefault(name, len(numbers)) for name in ids.tolist()]
    if pair := similar_pair(numbers):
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
    """Check plain arrays, and return them as a `Dataset`.

    `clients` names the client of each training sample.
    """
    samples = _samples_and_scale(train_images, test_images) | _natural_clients(clients)
    names, (train_labels, test_labels) = _number_text_labels(train_labels, test_labels)
    train_labels = _checked_labels("training", train_labels, len(samples["train_images"]))
    test_labels = _checked_labels("test", test_labels, len(samples["test_images"]))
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
    """Return what a manifest records about the data.

    The checksum covers the samples, so it does not depend on the file that they came from.
    """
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


def implied_by_data(
    datasets: Collection[Dataset], all_settings: Collection[Settings]
) -> dict[str, Any]:
    """Return the settings that keep the data's own clients, if it names any.

    A partition that the user has named takes precedence.
    """
    counts = [len(data.client_names or ()) for data in datasets]
    is_natural = any(s.partition == "natural" or not is_named(s, "partition") for s in all_settings)
    if not (all(counts) and is_natural):
        return {}
    note(f"the data names {min(counts):,} clients, which partition natural keeps")
    return {"partition": "natural", "clients": min(*counts, int(SPECS["clients"].high))}
