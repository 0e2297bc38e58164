"""`solve_many`: any number of cells, in blocks that fit the device."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jdtfl.cost.chunks import fitting_chunk
from jdtfl.engine import devices
from jdtfl.game.cell import Cell
from jdtfl.game.result import Allocation
from jdtfl.game.schemes import solver_in_use
from jdtfl.game.solve import solve
from jdtfl.numerics.platforms import accelerated, tuned_jit
from jdtfl.numerics.precision import check_precision, precision_scope
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.notes import each_note_once
from jdtfl.threads import for_each

# One call loops over this many blocks, so that its scratch memory is allocated once for them all.
_BLOCKS_PER_CALL = 32


@functools.cache
def _kernel(fields: tuple[str, ...]) -> Any:
    def solve_blocks(blocks: Cell, settings: Settings) -> list[Any]:
        def solve_block(cells: Cell) -> list[Any]:
            allocations = jax.vmap(solve, (0, None))(cells, settings)
            # With the batch last, as the solver has it. The caller gets transposed views.
            return [getattr(allocations, name).T for name in fields]

        return jax.lax.map(solve_block, blocks)

    return tuned_jit(solve_blocks)


@each_note_once()
def solve_many(
    cells: Cell, settings: Settings, fields: Sequence[str] = Allocation._fields
) -> Allocation:
    """`jax.vmap(solve, (0, None))` for large batches, with NumPy arrays as results.

    It works in blocks that fit the device or the CPU's cache, on all cores, in the precision of
    `cells.gain`. Only `fields` are computed; the others are None.
    """
    for name in fields:
        if name not in Allocation._fields:
            raise unknown_name("field", name, Allocation._fields)
    if cells.gain.ndim != 2 or not len(cells.gain):
        raise InputError(f"solve_many takes gains of shape (cells, N), not {cells.gain.shape}")
    precision = "float64" if cells.gain.dtype == np.float64 else "float32"
    check_precision(precision)
    count, clients = cells.gain.shape
    itemsize, kernel = np.dtype(precision).itemsize, _kernel(tuple(fields))
    settings = jax.tree.map(lambda leaf: np.asarray(leaf, precision), settings)
    block = min(count, fitting_chunk(clients, solver_in_use(settings), itemsize))
    blocks = min(max(count // block // devices.threads(), 1), _BLOCKS_PER_CALL)
    if accelerated():  # equal calls, so that the last repeats next to nothing
        block, blocks = math.ceil(count / math.ceil(count / block)), 1
    if (key := cells.key) is not None and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        cells = jax.tree.map(lambda a: jax.random.key_data(a) if a is key else a, cells)
    on_host = jax.tree.map(np.asarray, cells)

    def solved(start: int) -> list[np.ndarray]:
        part = jax.tree.map(
            lambda a: a[start : start + step].reshape(blocks, block, *a.shape[1:]), on_host
        )
        with precision_scope(precision):
            return jax.device_get(kernel(part, settings))

    def store(start: int) -> None:
        for name, part in zip(fields, solved(start), strict=True):
            with allocating:
                if name not in results:
                    results[name] = np.empty((*part.shape[1:-1], count), part.dtype)
            target = results[name][..., start : start + step]
            target.reshape(*part.shape[1:-1], blocks, block)[...] = np.moveaxis(part, 0, -2)

    step, allocating = blocks * block, threading.Lock()
    results: dict[str, np.ndarray] = {}
    # The last call overlaps its neighbour, so that every call has one shape.
    for_each(store, [*range(0, count - step, step), count - step], devices.threads())
    return Allocation._make(
        results[name].T if name in results else None for name in Allocation._fields
    )
