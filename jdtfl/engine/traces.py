"""Keeping traced programs between runs. JAX's own cache spares only the compiling."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export
import jaxlib
import numpy as np

from jdtfl.engine.compilations import our_folder
from jdtfl.engine.files import source_digest, write_bytes
from jdtfl.numerics.platforms import current_path, on_cpu
from jdtfl.system.threads import core_count

_CHECKSUM_BYTES = 32


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if (
            hashlib.sha256(program := content[_CHECKSUM_BYTES:]).digest()
            == content[:_CHECKSUM_BYTES]
        ):
            return jax.export.deserialize(bytearray(program))
    return None


def _write(path: Path, exported: Any) -> None:
    program = bytes(exported.serialize())
    with contextlib.suppress(OSError):
        write_bytes(path, hashlib.sha256(program).digest() + program)


def _is_plain() -> bool:
    """Whether programs are compiled, and for one CPU. Only there is exporting tested."""
    chosen = jax.config.values
    return (
        on_cpu()
        and jax.device_count() == 1
        and not (chosen["jax_disable_jit"] or chosen["jax_default_device"])
    )


def remembered(function: Callable[..., Any], name: Any) -> Callable[..., Any]:
    """`function`, to be compiled from its earlier trace while compilations are kept in our folder.

    It must run no user's code, and return arrays in plain containers. Beside its arguments' forms,
    `name` must show all that it depends on. With None for a name it is traced each time.
    """

    @functools.wraps(function)
    def called(*arguments: Any) -> Any:
        if name is None or (folder := our_folder()) is None or not _is_plain():
            return function(*arguments)
        arrays, form = jax.tree.flatten(arguments)
        kinds = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        versions = source_digest(), jax.__version__, jaxlib.__version__, np.__version__
        machine = (
            jax.local_devices(),
            current_path(),
            core_count(),
            sorted(jax.config.values.items()),
        )
        key = hashlib.sha256(repr((name, form, kinds, versions, machine)).encode()).hexdigest()
        if not (exported := _read(path := folder / f"{key}-trace")):
            flat = jax.jit(lambda *arrays: function(*jax.tree.unflatten(form, arrays)))
            _write(path, exported := jax.export.export(flat)(*kinds))
            # As a later run will have it, so that the compiled program is found again.
            exported = _read(path) or exported
        return exported.call(*arrays)

    return called
