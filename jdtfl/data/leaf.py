"""A data set in LEAF's JSON, which has the samples user by user."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.data import splits
from jdtfl.data.dataset import MAX_BYTES
from jdtfl.data.text import read_bytes
from jdtfl.settings import InputError, located

MAX_MEGABYTES = 2048


def _json_in(folder: Path) -> list[Path]:
    return [path for path in splits.visible_entries(folder) if path.suffix.lower() == ".json"]


def files_in(folder: Path) -> dict[str | None, list[Path]]:
    """Return LEAF's files by split, from `folder` or from its folder "data".

    They lie in the folders train and test, in sampled_data or all_data, or in no further folder.
    """
    if folder.suffix.lower() == ".json" and not folder.is_dir():
        return {None: [folder]}
    for root in (folder, folder / "data"):
        inner = {
            splits.split_of_word(path.name): _json_in(path) for path in splits.visible_entries(root)
        }
        if inner.get(splits.TRAIN):
            return {split: files for split, files in inner.items() if split and files}
        loose = _json_in(root / "sampled_data") or _json_in(root / "all_data")
        found: dict[str | None, list[Path]] = {}
        for path in loose or filter(_mentions_users, _json_in(root)):
            found.setdefault(splits.split_in_name(path.stem), []).append(path)
        if found:
            return found
    return {}


def _mentions_users(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(2**12).replace(b"\0", b"")
    return any(key in head for key in (b'"users"', b'"user_data"', b'"num_samples"'))


def _lists_as_arrays(entry: dict[str, Any]) -> dict[str, Any]:
    """Turn a user's lists into arrays during parsing, which takes an eighth of the memory."""
    if not (isinstance(entry.get("x"), list) and isinstance(entry.get("y"), list)):
        return entry
    try:
        samples, labels = np.array(entry["x"]), np.array(entry["y"])
    except ValueError:
        raise InputError("its samples differ in size") from None
    if samples.dtype.kind not in "fiub":
        raise InputError(
            "its samples are not numbers. Text and the names of image files are not read: turn "
            "them into features first"
        )
    return {"x": samples, "y": labels}


def _users(path: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the name, the samples and the labels of each user in a file."""
    raw = read_bytes(path, MAX_MEGABYTES)
    with located(path):
        try:
            content = json.loads(raw, object_hook=_lists_as_arrays)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is not valid JSON: {error}") from None
        held = content.get("user_data") if isinstance(content, dict) else None
        if not isinstance(held, dict) or not isinstance(
            users := content.get("users", [*held]), list
        ):
            raise InputError('LEAF\'s JSON has "users", and "user_data" with each one\'s x and y')
        if unlisted := held.keys() - set(map(str, users)):
            raise InputError(f"users lacks {min(unlisted)!r}, who has data")
        for user in dict.fromkeys(map(str, users)):
            own = held.get(user)
            if not isinstance(own, dict) or not all(
                isinstance(own.get(n), np.ndarray) for n in "xy"
            ):
                raise InputError(f"the user {user!r} has no lists x and y")
            samples, labels = own["x"], own["y"]
            if labels.shape not in ((len(samples),), (len(samples), 1)):
                raise InputError(
                    f"the user {user!r} needs one label for each of {len(samples)} samples"
                )
            if len(samples):
                yield user, samples.reshape(-1, 1) if samples.ndim == 1 else samples, labels.ravel()


def read_leaf(files: dict[str | None, list[Path]]) -> list[Any]:
    """Read LEAF's files, and return the arguments of `dataset_from`."""
    test = splits.choose_test_split(files) if splits.TRAIN in files else None
    used = [splits.TRAIN, test] if test else list(files)
    users, size = [], 0
    for split, path in ((each, file) for each in used for file in files[each]):
        for user, samples, labels in _users(path):
            users.append((user, samples, labels, split == test))
            if samples.shape[1:] != users[0][1].shape[1:]:
                raise InputError(f"{path}: the samples of {user!r} differ in size from the first")
            if (size := size + 4 * samples.size) > MAX_BYTES:
                raise InputError(f"{path}: the samples are past the limit of 8 GB")
    if not users:
        raise InputError(f"{path} has no samples")
    names, samples, labels, in_test = zip(*users, strict=True)
    clients, is_test = (np.repeat(each, list(map(len, labels))) for each in (names, in_test))
    is_test = is_test if test else splits.hold_out(clients)
    return splits.split_arrays(np.concatenate(samples), np.concatenate(labels), is_test, clients)
