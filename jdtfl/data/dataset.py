"""A labelled data set in memory."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from jdtfl.settings import InputError
from jdtfl.settings.notes import note

MAX_SAMPLES = 2**22
MAX_CLASSES = 1000
MAX_BYTES = 2**33


class Dataset(NamedTuple):
    """Images as (samples, height, width, channels): bytes from 0 to 255, or floats from 0 to 1."""

    train_images: Any
    train_labels: Any
    test_images: Any
    test_labels: Any
    class_counts: Any  # (classes,) in the training set
    pixel_mean: Any  # (channels,) on the scale from 0 to 1
    pixel_std: Any
    label_values: Any = None  # (classes,) each class's label as it was given; None for 0, 1, ...


def _images(part: str, images: Any) -> np.ndarray:
    images = np.asarray(images)
    if not 2 <= images.ndim <= 4 or not images.size or images.dtype.kind not in "fiub":
        raise InputError(
            f"{part} images must be numbers of shape (samples, height, width[, channels]) "
            f"or (samples, features), not {images.dtype} of shape {images.shape}"
        )
    if len(images) > MAX_SAMPLES or images.nbytes > MAX_BYTES:
        raise InputError(f"the {part} set is past the limit of {MAX_SAMPLES:,} samples and 8 GB")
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
        if not np.isfinite(images).all():
            raise InputError(f"{part} images hold NaN or infinity")
        images = np.asarray(images, np.float32)
        in_range = images.min() >= 0 and 1 < images.max() <= 255
        is_bytes = in_range and (images == images.round()).all()
    return np.ascontiguousarray(images, np.uint8 if is_bytes else np.float32)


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


def _listed(values: np.ndarray) -> str:
    return ", ".join(map(str, values if len(values) <= 12 else [*values[:3], "...", values[-1]]))


def dataset_from(
    train_images: Any, train_labels: Any, test_images: Any, test_labels: Any
) -> Dataset:
    """Check plain arrays, and bring them into one form."""
    train, test = _images("training", train_images), _images("test", test_images)
    if train.shape[1:] != test.shape[1:] or train.dtype != test.dtype:
        raise InputError(
            f"training images are {train.dtype} {train.shape[1:]}, but test images {test.dtype} "
            f"{test.shape[1:]}"
        )
    train_labels = _labels("training", train_labels, len(train))
    test_labels = _labels("test", test_labels, len(test))
    # A class that no sample has would get an output, clients and flipped labels of its own.
    values = np.union1d(train_labels, test_labels)
    train_labels, test_labels = (
        np.searchsorted(values, labels).astype(np.int32) for labels in (train_labels, test_labels)
    )
    counts = np.bincount(train_labels, minlength=len(values)).astype(np.int32)
    if np.count_nonzero(counts) < 2:
        raise InputError("the training labels must hold at least two classes")
    if relabelled := values[-1] >= len(values):
        note(f"the labels {_listed(values)} become the classes 0 to {len(values) - 1}, in order")
    if not counts.all():
        note(f"only the test set has the labels {_listed(values[counts == 0])}")
    _note_unusual_scale(train)
    pixels = train[:: max(1, len(train) // 2000)].reshape(-1, train.shape[-1]) / (
        255 if train.dtype == np.uint8 else 1
    )
    mean, std = pixels.mean(0, np.float64), pixels.std(0, np.float64)
    return Dataset(
        train,
        train_labels,
        test,
        test_labels,
        counts,
        mean.astype(np.float32),
        np.where(std > 0, std, 1).astype(np.float32),
        values if relabelled else None,
    )


def describe(data: Dataset) -> dict[str, Any]:
    """What the manifest records. The checksum is of the samples, whatever file they came from."""
    digest = hashlib.sha256(str(data.train_images.shape).encode())
    for array in data[:4]:
        digest.update(np.ascontiguousarray(array).data)
    mapping = {} if data.label_values is None else {"label_values": data.label_values.tolist()}
    return {
        "train_samples": len(data.train_labels),
        "test_samples": len(data.test_labels),
        "sha256": digest.hexdigest(),
        **mapping,
    }
