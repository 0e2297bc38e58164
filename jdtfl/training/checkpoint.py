"""A run's state and records as one .npz file: plain arrays by name, never a pickle."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import chex
import jax
import numpy as np

from jdtfl.engine.files import atomic
from jdtfl.settings.notes import note

Records = dict[str, np.ndarray]

_UNREADABLE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile)


def named_arrays(tree: Any, prefix: str = "") -> dict[str, Any]:
    """A pytree's leaves under names such as "Dense_0/kernel"."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in leaves
    }


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as partial:
        np.savez(partial, **jax.device_get(arrays))


def save(path: Path, state: Any, records: Records) -> None:
    write_arrays(path, named_arrays(state, "state/") | named_arrays(records, "records/"))


def restore(path: Path, like: Any) -> tuple[Any, Records] | None:
    """The state, in the structure of `like`, and the records; None if there are none to trust."""
    try:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            leaves = [file[name] for name in named_arrays(like, "state/")]
            records = {
                name.removeprefix("records/"): file[name]
                for name in file
                if name.startswith("records/")
            }
        state = jax.tree.unflatten(jax.tree.structure(like), leaves)
        chex.assert_trees_all_equal_shapes(state, like)
    except FileNotFoundError:
        return None
    except (*_UNREADABLE, AssertionError):
        note(f"{path} is damaged: the run starts again")
        return None
    return state, records
