"""Solving many cells in chunks that fit the device, and `solve_many`."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.engine import devices
from jdtfl.engine.cache import with_cached_trace
from jdtfl.game.cell import Cell
from jdtfl.game.checks import check_subchannels
from jdtfl.game.result import Allocation, field_dtype, has_client_axis, zero_fields
from jdtfl.game.schemes import solver_for_sizing
from jdtfl.game.solve import solve, trace_user_parts
from jdtfl.numerics.blocks import blocked_vmap
from jdtfl.numerics.platforms import block_size, is_tuned_for_accelerator, tuned_jit
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.retracing import program_version
from jdtfl.numerics.streams import is_key
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.packing import Packing, pack
from jdtfl.settings.tracked_settings import has_plugins
from jdtfl.system.messages import each_note_once
from jdtfl.system.threads import for_each_in_threads

# One call loops over this many blocks, so that its scratch memory is allocated once for them all.
_BLOCKS_PER_CALL = 64
# Calls come in this many sizes, each of which is compiled.
_CALL_SIZES = 8

MAX_CHUNK = 2**24


class _Size(NamedTuple):
    """What limits a solver's chunks.

    Attributes:
        floats_per_client, floats_per_pair: The working set of a cell in flight, with a margin.
        cpu_cells, cpu_clients: The most that a CPU's block holds. It should stay in the cache, and
            still be long enough to hide the loop's overhead.
    """

    floats_per_client: int
    floats_per_pair: int
    cpu_cells: int
    cpu_clients: int


_SIZES = {
    "closed_form": _Size(100, 0, 4096, 41_000),
    "dinkelbach": _Size(150, 0, 4096, 41_000),
    "optimal": _Size(600, 0, 1024, 2**13),
    "dense": _Size(600, 20, 512, 2**15),
    # A search cuts its own blocks from a chunk, whose size spreads the cost of the slowest cell.
    "search": _Size(1200, 20, 2**15, 2**18),
}


def bytes_per_cell(clients: int, solver: str, itemsize: int) -> int:
    """Return the memory that a chunk may take for each of its cells."""
    size = _SIZES[solver]
    return clients * (size.floats_per_client + clients * size.floats_per_pair) * itemsize


def chunk_size(clients: int, solver: str, itemsize: int) -> int:
    """Return how many cells of this size a device should solve at once.

    `solver` is from `solver_for_sizing`, and `itemsize` the bytes of a float.
    """
    size, in_cache = _SIZES[solver], clients * clients if solver == "dense" else clients
    return block_size(
        max_on_cpu=min(size.cpu_cells, size.cpu_clients // in_cache),
        bytes_each=bytes_per_cell(clients, solver, itemsize),
    )


def _block_for_batch(count: int, clients: int, solver: str, itemsize: int) -> int:
    """Return the chunk size, shortened where a search's long chunks would leave cores idle."""
    block = chunk_size(clients, solver, itemsize)
    if solver != "search" or is_tuned_for_accelerator():
        return block
    share = math.ceil(count / devices.thread_count())
    return min(block, max(share, chunk_size(clients, "optimal", itemsize)))


def _cells_per_call(count: int, block: int) -> int:
    """Return a size that makes the calls about equal, so that the last repeats few cells."""
    if is_tuned_for_accelerator():
        return math.ceil(count / math.ceil(count / block))
    blocks, cores = math.ceil(count / block), devices.thread_count()
    blocks = math.ceil(blocks / cores / math.ceil(blocks / cores / _BLOCKS_PER_CALL))
    rounding = 1 if blocks < _CALL_SIZES else _BLOCKS_PER_CALL // _CALL_SIZES
    return min(math.ceil(blocks / rounding) * rounding * block, count)


@functools.lru_cache(maxsize=64)
def _kernel(fields: tuple[str, ...], block: int, packing: Packing, version: Hashable) -> Any:
    """Return the program that solves a batch of cells.

    The `version` is that of the user's parts, or False if there are none.
    """

    def solve_cells(cells: Cell, quantities: Any) -> list[Any]:
        """Return the fields with the batch last, as the solver has it, to save a transposition."""
        settings = packing.unpack(quantities)
        arrays, cell_tree = jax.tree.flatten(cells)

        def solve_one(*cell: Any) -> list[Any]:
            allocation = solve(jax.tree.unflatten(cell_tree, cell), settings)
            return [getattr(allocation, name) for name in fields]

        if len(cells.gain) <= block:
            return jax.vmap(solve_one, 0, -1)(*arrays)
        looped = blocked_vmap(solve_one, [0] * len(arrays), len(cells.gain), block, out_axis=-1)
        return list(looped(*arrays))

    name = None if version else ("solve_many", fields, block, packing)
    return tuned_jit(with_cached_trace(solve_cells, name), one_core=True)


@each_note_once()
def solve_many(
    cells: Cell, settings: Settings, fields: Sequence[str] = Allocation._fields
) -> Allocation:
    """Solve a large batch of cells, as `jax.vmap(solve, (0, None))` does.

    It works in chunks that fit the device's memory or the CPU's cache, uses all cores of a CPU, and
    computes in the precision of `cells.gain`.

    Args:
        cells: A `Cell` whose fields have the shape (cells, N).
        settings: The settings, which all cells share.
        fields: The fields of `Allocation` to compute. The others are None.

    Returns:
        An `Allocation` of NumPy arrays, with the cells along their first axis. A field that the
        settings make 0, such as `mse` on a digital uplink, takes no memory and is read-only.

    Example:
        >>> cells = Cell(gain=[[1e-12, 3e-11], [1e-17, 5e-13]], samples=1000)
        >>> solve_many(cells, Settings(), fields=["feasible"]).feasible.tolist()
        [True, False]
    """
    for name in fields:
        if name not in Allocation._fields:
            raise unknown_name("field", name, Allocation._fields)
    if cells.gain.ndim != 2 or not len(cells.gain):
        raise InputError(f"solve_many takes gains of shape (cells, N), not {cells.gain.shape}")
    check_subchannels(cells, settings)
    precision = "float64" if cells.gain.dtype == np.float64 else "float32"
    count, clients = cells.gain.shape
    packing, quantities = pack(settings, precision)
    solver = solver_for_sizing(settings, coupled=cells.coupling is not None)
    block = _block_for_batch(count, clients, solver, quantities.itemsize)

    with precision_scope(precision):
        one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), cells)
        trace = trace_user_parts(one, settings)
        version = program_version(trace) if trace else has_plugins(settings)
    computed = tuple(name for name in fields if name not in zero_fields(settings))
    kernel = _kernel(computed, block, packing, version)
    step = _cells_per_call(count, block)
    if (key := cells.key) is not None and is_key(key):
        cells = jax.tree.map(lambda a: jax.random.key_data(a) if a is key else a, cells)
    on_host = jax.tree.map(np.asarray, cells)

    def store(start: int) -> None:
        part = jax.tree.map(lambda array: array[start : start + step], on_host)
        with precision_scope(precision):
            solved = kernel(part, quantities)
        for name, values in zip(computed, devices.on_host(solved), strict=True):
            results[name][..., start : start + step] = values

    def room_for(name: str) -> np.ndarray:
        shape = (clients, count) if has_client_axis(name) else count
        dtype = field_dtype(name, precision)
        return (
            np.empty(shape, dtype)
            if name in computed
            else np.broadcast_to(np.zeros((), dtype), shape)
        )

    results = {name: room_for(name) for name in fields}
    # The last call overlaps its neighbour, so that every call has one shape.
    starts = [*range(0, count - step, step), count - step]
    for_each_in_threads(store, starts, min(devices.thread_count(), len(starts)))
    columns = {name: result.T for name, result in results.items()}
    return Allocation._make(map(columns.get, Allocation._fields))
