"""`solve_many`: any number of cells, in blocks that fit the device."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jdtfl.cost.chunks import fitting_chunk
from jdtfl.engine import devices
from jdtfl.engine.traces import remembered
from jdtfl.game.cell import Cell
from jdtfl.game.checks import check_subchannels
from jdtfl.game.result import PER_CLIENT_RESULTS, Allocation, field_dtype
from jdtfl.game.schemes import solver_for_sizing
from jdtfl.game.solve import solve, trace_user_scheme
from jdtfl.numerics.blocks import blocked_vmap
from jdtfl.numerics.platforms import is_tuned_for_accelerator, tuned_jit
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.retracing import _version_of
from jdtfl.numerics.streams import is_key
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.tracked_settings import has_plugins
from jdtfl.system.messages import each_note_once
from jdtfl.system.threads import for_each_in_threads

# One call loops over this many blocks, so that its scratch memory is allocated once for them all.
_BLOCKS_PER_CALL = 64
# Calls come in so many sizes, each of which is compiled.
_SIZES = 8


def _cells_per_call(count: int, block: int) -> int:
    """Calls are about equal, so that the last repeats next to nothing."""
    if is_tuned_for_accelerator():
        return math.ceil(count / math.ceil(count / block))
    blocks, cores = math.ceil(count / block), devices.threads()
    blocks = math.ceil(blocks / cores / math.ceil(blocks / cores / _BLOCKS_PER_CALL))
    rounding = 1 if blocks < _SIZES else _BLOCKS_PER_CALL // _SIZES
    return min(math.ceil(blocks / rounding) * rounding * block, count)


@functools.lru_cache(maxsize=64)
def _kernel(
    fields: tuple[str, ...], block: int, form: Any, shapes: tuple[Any, ...], version: Hashable
) -> Any:
    """It takes the leaves of settings of this `form` in one array, which is quick to pass.

    The `version` is that of the user's parts, or False if there are none.
    """

    def solve_cells(cells: Cell, quantities: Any) -> list[Any]:
        """With the batch last, as the solver has it. The caller gets transposed views."""
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        settings = form.unflatten(
            quantities[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, shapes, strict=True)
        )
        arrays, structure = jax.tree.flatten(cells)

        def solve_one(*own: Any) -> list[Any]:
            allocation = solve(jax.tree.unflatten(structure, own), settings)
            return [getattr(allocation, name) for name in fields]

        if len(cells.gain) <= block:
            return jax.vmap(solve_one, 0, -1)(*arrays)
        looped = blocked_vmap(solve_one, [0] * len(arrays), len(cells.gain), block, out_axis=-1)
        return list(looped(*arrays))

    name = None if version else ("solve_many", fields, block, form, shapes)
    return tuned_jit(remembered(solve_cells, name), one_core=True)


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
    check_subchannels(cells, settings)
    precision = "float64" if cells.gain.dtype == np.float64 else "float32"
    count, clients = cells.gain.shape
    leaves, form = jax.tree.flatten(settings)
    leaves = [np.asarray(leaf, precision) for leaf in leaves]
    quantities = np.concatenate(leaves, axis=None)
    solver = solver_for_sizing(settings, coupled=cells.coupling is not None)
    block = fitting_chunk(clients, solver, quantities.itemsize)
    shapes = tuple(leaf.shape for leaf in leaves)
    with precision_scope(precision):
        one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), cells)
        trace = trace_user_scheme(one, settings)
        version = _version_of(trace) if trace else has_plugins(settings)
    kernel = _kernel(tuple(fields), block, form, shapes, version)
    step = _cells_per_call(count, block)
    if (key := cells.key) is not None and is_key(key):
        cells = jax.tree.map(lambda a: jax.random.key_data(a) if a is key else a, cells)
    on_host = jax.tree.map(np.asarray, cells)

    def store(start: int) -> None:
        part = jax.tree.map(lambda array: array[start : start + step], on_host)
        with precision_scope(precision):
            solved = kernel(part, quantities)
        for result, values in zip(results, devices.on_host(solved), strict=True):
            result[..., start : start + step] = values

    results = [
        np.empty(
            (clients, count) if name in PER_CLIENT_RESULTS else count, field_dtype(name, precision)
        )
        for name in fields
    ]
    # The last call overlaps its neighbour, so that every call has one shape.
    starts = [*range(0, count - step, step), count - step]
    for_each_in_threads(store, starts, min(devices.threads(), len(starts)))
    found = {name: result.T for name, result in zip(fields, results, strict=True)}
    return Allocation._make(map(found.get, Allocation._fields))
