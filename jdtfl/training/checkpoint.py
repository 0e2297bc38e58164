"""A run's state and records as one .npz file: plain arrays by name, and never a pickle."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import chex
import jax
import numpy as np

from jdtfl.engine.files import atomic_write
from jdtfl.numerics.streams import is_key
from jdtfl.releases.migration import upgrade_checkpoint
from jdtfl.system.messages import note

Records = dict[str, np.ndarray]

_UNREADABLE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile)


def named_arrays(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Return a pytree's leaves under names such as "Dense_0/kernel"."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in leaves
    }


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays by name to an .npz file, atomically."""
    plain = {name: jax.random.key_data(a) if is_key(a) else a for name, a in arrays.items()}
    with atomic_write(path) as partial:
        np.savez(partial, **jax.device_get(plain))


def _as_written(stored: Any, like: Any) -> Any:
    """Restore JAX's random keys and types such as bfloat16, which NumPy's format does not know."""
    if is_key(like):
        return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
    return stored.view(like.dtype) if stored.dtype.kind == "V" else stored


def save(path: Path, state: Any, records: Records) -> None:
    """Write a checkpoint."""
    write_arrays(path, named_arrays(state, "state/") | named_arrays(records, "records/"))


def restore(path: Path, like: Any) -> tuple[Any, Records] | None:
    """Return a checkpoint's state, in the structure of `like`, and its records.

    A checkpoint that is missing or damaged gives None.
    """
    try:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            stored = dict(file)
        records = {
            name.removeprefix("records/"): values
            for name, values in stored.items()
            if name.startswith("records/")
        }
        wanted = named_arrays(like, "state/")
        stored, records = upgrade_checkpoint(stored, records, wanted)
        leaves = [_as_written(stored[name], leaf) for name, leaf in wanted.items()]
        state = jax.tree.unflatten(jax.tree.structure(like), leaves)
        chex.assert_trees_all_equal_shapes(state, like)
    except FileNotFoundError:
        return None
    except (*_UNREADABLE, AssertionError):
        note(f"{path} is damaged: the run starts again")
        return None
    return state, records
