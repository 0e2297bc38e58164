"""A run's state and records as one .npz file: plain arrays by name, never a pickle."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import chex
import jax
import numpy as np

from jdtfl.engine.files import atomic
from jdtfl.numerics.streams import is_key
from jdtfl.system.messages import note

Records = dict[str, np.ndarray]

_AGE = "state/ledger/age"
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile)


def named_arrays(tree: Any, prefix: str = "") -> dict[str, Any]:
    """A pytree's leaves under names such as "Dense_0/kernel"."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in leaves
    }


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    plain = {name: jax.random.key_data(a) if is_key(a) else a for name, a in arrays.items()}
    with atomic(path) as partial:
        np.savez(partial, **jax.device_get(plain))


def _as_written(stored: Any, like: Any) -> Any:
    """NumPy's format knows neither JAX's random keys nor types such as bfloat16."""
    if is_key(like):
        return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
    return stored.view(like.dtype) if stored.dtype.kind == "V" else stored


def save(path: Path, state: Any, records: Records) -> None:
    write_arrays(path, named_arrays(state, "state/") | named_arrays(records, "records/"))


def restore(path: Path, like: Any) -> tuple[Any, Records] | None:
    """The state, in the structure of `like`, and the records; None if there are none to trust."""
    try:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            stored = dict(file)
        records = {
            name.removeprefix("records/"): values
            for name, values in stored.items()
            if name.startswith("records/")
        }
        wanted = named_arrays(like, "state/")
        if _AGE in wanted and _AGE not in stored:
            stored[_AGE] = _ages(records)
        leaves = [_as_written(stored[name], leaf) for name, leaf in wanted.items()]
        state = jax.tree.unflatten(jax.tree.structure(like), leaves)
        chex.assert_trees_all_equal_shapes(state, like)
    except FileNotFoundError:
        return None
    except (*_UNREADABLE, AssertionError):
        note(f"{path} is damaged: the run starts again")
        return None
    return state, _with_later_fields(records)


def _ages(records: Records) -> np.ndarray:
    """Return the rounds since each client's last upload, which an older checkpoint lacks."""
    arrived = ~(records["straggled"] | records.get("sat_out", False))
    last = np.full(records["reputation"].shape[1], -1)
    np.maximum.at(last, records["selected"][arrived], np.nonzero(arrived)[0])
    return (len(arrived) - last).astype(np.int32)


def _with_later_fields(records: Records) -> Records:
    """What an older checkpoint did not record stays unknown."""
    if "selected" not in records:
        return records
    selected, dtype = records["selected"], records["energy_j"].dtype
    shapes = dict.fromkeys(("upload_bits", "server_energy_j", "twin_share"), selected.shape[:1])
    shapes["client_energy_j"] = selected.shape
    unknown = {name: np.full(shape, np.nan, dtype) for name, shape in shapes.items()}
    return unknown | {"aggregated": np.ones(len(selected), bool)} | records
