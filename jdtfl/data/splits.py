"""The split into a training and a test set, by the names of files or by holding samples out."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.data.dataset import are_flat_images
from jdtfl.system.messages import note

TRAIN, TEST, VALIDATION = "train", "test", "validation"
_WORDS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("test", "testing"), TEST),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VALIDATION),
}
_HOLD_OUT_EVERY = 5


def split_in_name(name: str) -> str | None:
    """Return the split that a name such as "mnist_train" or "KDDTrain+" mentions, if any."""
    words = map(str.lower, re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))
    found = {_WORDS[word] for word in words if word in _WORDS}
    return found.pop() if len(found) == 1 else None


def split_of_word(name: str) -> str | None:
    """Return the split that a word such as "Testing" stands for, if any."""
    return _WORDS.get(name.strip().lower())


def choose_test_split(present: Iterable[str | None]) -> str | None:
    """Return the split to test on. A validation set stands in for a missing test set."""
    splits = set(present)
    if {TEST, VALIDATION} <= splits:
        note("ignoring the validation split: the server takes its own from the training set")
    return next((split for split in (TEST, VALIDATION) if split in splits), None)


def visible_entries(folder: Path) -> list[Path]:
    """Return a folder's files and folders in order, without hidden ones."""
    entries = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in entries if not path.name.startswith((".", "__MACOSX")))


def hold_out(groups: Any) -> np.ndarray:
    """Return a mask that selects a fixed, random fifth of each group's samples.

    It uses `RandomState`, whose draws are the same in every version of NumPy.
    """
    note(
        f"the data has no test set, so a fixed, random {1 / _HOLD_OUT_EVERY:.0%} of it is held out"
    )
    shuffled = np.random.RandomState(0).permutation(len(groups))
    is_test = np.zeros(len(groups), bool)
    is_test[
        shuffled[np.argsort(np.asarray(groups)[shuffled], kind="stable")][1::_HOLD_OUT_EVERY]
    ] = True
    return is_test


def split_arrays(
    samples: np.ndarray, labels: Any, is_test: np.ndarray, clients: Any = None
) -> list[Any]:
    """Split the samples, and return the arguments of `dataset_from`.

    Rows that look like square grey images get that shape back.
    """
    side = round(samples.shape[-1] ** 0.5)
    if samples.ndim == 2 and side**2 == samples.shape[1] and are_flat_images(samples):
        note(
            f"the rows of {side**2:,} values are taken for {side} × {side} images. If they are "
            "features, subtract their means"
        )
        samples = samples.reshape(-1, side, side)
    sets = [np.asarray(own)[part] for part in (~is_test, is_test) for own in (samples, labels)]
    return [*sets, None if clients is None else np.asarray(clients)[~is_test]]
