"""`solve_many`: any number of cells, in blocks that fit the device."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jdtfl.game.cell import Cell
from jdtfl.game.result import Allocation
from jdtfl.game.schemes import solver_in_use
from jdtfl.game.solve import solve
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.precision import precision_scope
from jdtfl.sweep import devices


@functools.cache
def _kernel(fields: tuple[str, ...], settings_tree: Any) -> Any:
    def solve_block(cells: Cell, quantities: Any) -> list[Any]:
        allocations = jax.vmap(solve, (0, None))(cells, settings_tree.unflatten(list(quantities)))
        # With the batch last, as the kernel has it. The caller gets transposed views.
        return [getattr(allocations, name).T for name in fields]

    return devices.tuned_jit(solve_block)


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
    count, clients = cells.gain.shape
    leaves, tree = jax.tree.flatten(settings)
    quantities, kernel = np.array(leaves, precision), _kernel(tuple(fields), tree)
    block = min(
        count, 2 * devices.fitting_chunk(clients, solver_in_use(settings), quantities.itemsize)
    )
    typed_key = cells.key is not None and jax.dtypes.issubdtype(
        cells.key.dtype, jax.dtypes.prng_key
    )
    if typed_key:
        cells = jax.tree.map(lambda a: jax.random.key_data(a) if a is cells.key else a, cells)
    on_host = jax.tree.map(np.asarray, cells)

    def solved(start: int) -> list[np.ndarray]:
        with precision_scope(precision):
            return jax.device_get(
                kernel(jax.tree.map(lambda a: a[start : start + block], on_host), quantities)
            )

    # The last block overlaps its neighbour, so that every block has one shape.
    first = solved(count - block)
    results = [np.empty((*part.shape[:-1], count), part.dtype) for part in first]

    def store(start: int, parts: list[np.ndarray] | None = None) -> None:
        for result, part in zip(results, parts or solved(start), strict=True):
            result[..., start : start + block] = part

    with ThreadPoolExecutor(devices.threads()) as pool:
        list(pool.map(store, range(0, count - block, block)))
    store(count - block, first)
    by_name = {name: result.T for name, result in zip(fields, results, strict=True)}
    return Allocation._make(map(by_name.get, Allocation._fields))
