"""Training and test sets from files that are named for them, or from samples that have none."""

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
_EVERY = 5


def split_named(name: str) -> str | None:
    """The split that a name such as "mnist_train", "KDDTrain+" or "Testing" speaks of."""
    words = map(str.lower, re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))
    found = {_WORDS[word] for word in words if word in _WORDS}
    return found.pop() if len(found) == 1 else None


def split_called(name: str) -> str | None:
    return _WORDS.get(name.strip().lower())


def held_split(present: Iterable[str | None]) -> str | None:
    """The validation set stands in for a test set that is missing."""
    splits = set(present)
    if {TEST, VALIDATION} <= splits:
        note("ignoring the validation split: the server takes its own from the training set")
    return next((split for split in (TEST, VALIDATION) if split in splits), None)


def visible(folder: Path) -> list[Path]:
    entries = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in entries if not path.name.startswith((".", "__MACOSX")))


def held_out(groups: Any) -> np.ndarray:
    """True for a fifth of each group's samples. RandomState is the same in every NumPy."""
    note(f"the data has no test set, so a fixed, random {1 / _EVERY:.0%} of it is held out")
    shuffled = np.random.RandomState(0).permutation(len(groups))
    is_test = np.zeros(len(groups), bool)
    is_test[shuffled[np.argsort(np.asarray(groups)[shuffled], kind="stable")][1::_EVERY]] = True
    return is_test


def as_sets(
    samples: np.ndarray, labels: Any, is_test: np.ndarray, clients: Any = None
) -> list[Any]:
    """The arguments of `dataset_from`. Rows that are square grey pictures get their shape back."""
    side = round(samples.shape[-1] ** 0.5)
    if samples.ndim == 2 and side**2 == samples.shape[1] and are_flat_images(samples):
        note(
            f"the rows of {side**2:,} values are taken for {side} × {side} images. If they are "
            "features, subtract their means"
        )
        samples = samples.reshape(-1, side, side)
    sets = [np.asarray(own)[part] for part in (~is_test, is_test) for own in (samples, labels)]
    return [*sets, None if clients is None else np.asarray(clients)[~is_test]]
