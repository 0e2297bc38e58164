"""A labelled data set in memory."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from jdtfl.settings import InputError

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
        return np.ascontiguousarray(images, np.uint8)
    if not np.isfinite(images).all():
        raise InputError(f"{part} images hold NaN or infinity")
    images = np.ascontiguousarray(images, np.float32)
    is_bytes = images.min() >= 0 and 1 < images.max() <= 255 and (images == images.round()).all()
    return images.astype(np.uint8) if is_bytes else images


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
    train_labels, test_labels = (
        _labels("training", train_labels, len(train)),
        _labels("test", test_labels, len(test)),
    )
    counts = np.bincount(train_labels, minlength=test_labels.max() + 1).astype(np.int32)
    if np.count_nonzero(counts) < 2:
        raise InputError("the training labels must hold at least two classes")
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
    )


def describe(data: Dataset) -> dict[str, Any]:
    """What the manifest records. The checksum is of the samples, whatever file they came from."""
    digest = hashlib.sha256(str(data.train_images.shape).encode())
    for array in data[:4]:
        digest.update(np.ascontiguousarray(array).data)
    return {
        "train_samples": len(data.train_labels),
        "test_samples": len(data.test_labels),
        "sha256": digest.hexdigest(),
    }
