"""Processing a large batch on a CPU one block at a time, so that its values stay in the cache."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FlatFunction = Callable[..., Any]  # It takes arrays, and returns a pytree of them.

_VECTOR_LANES = 16
# Fewer cells than this take less time than starting a kernel for them.
_MIN_CELLS = 256
_FEW_COLUMNS = range(1, 17)
# Rows that lie a multiple of this many values apart compete for the same places in the cache.
_CONFLICT_STRIDE = 256


def power_of_two_within(limit: int) -> int:
    """Return the largest power of two that is not above `limit`, and at least 1."""
    return 1 << max(limit, 1).bit_length() - 1


def _zeros(
    shapes_and_types: Any, shape_of: Callable[[tuple[int, ...]], tuple[int, ...]] = tuple
) -> Any:
    return jax.tree.map(
        lambda like: jax.lax.full(shape_of(like.shape), 0, like.dtype), shapes_and_types
    )


def _without_fusion(always: Any, function: FlatFunction, *operands: Any) -> Any:
    """Call `function` fused with nothing before or after it, and with its operands in row order."""
    shapes, rows = [operand.shape for operand in operands], [x.ravel() for x in operands]
    # The jit keeps the function from being traced twice.
    computed = jax.jit(lambda *rows: function(*map(jnp.reshape, rows, shapes)))
    shapes_and_types = computed.eval_shape(*rows)
    return jax.lax.cond(always, computed, lambda *_: _zeros(shapes_and_types), *rows)


def without_cache_conflicts(block: int) -> int:
    """Return a block size near `block` whose rows do not compete for the same cache lines.

    On some CPUs, `optimal` then takes half the time.
    """
    return block if block % _CONFLICT_STRIDE else block + _VECTOR_LANES


def _block_size(size: int, limit: int) -> int:
    """Return a size up to `limit` that cuts a batch into two or more nearly equal blocks."""
    block_counts = itertools.count(max(-(-size // limit), 2))
    blocks = (
        min(-(-size // (_VECTOR_LANES * n)) * _VECTOR_LANES, limit, size) for n in block_counts
    )
    return next(block for block in blocks if block == without_cache_conflicts(block))


def _has_few_columns(array: Any, axis: int, block: int) -> bool:
    return (axis, array.ndim) == (0, 2) and array.shape[1] in _FEW_COLUMNS and block >= _MIN_CELLS


def _slice_block(array: Any, axis: int, start: Any, block: int) -> Any:
    """Return one block of `array`, with the batch as its last axis."""
    if not _has_few_columns(array, axis, block):
        return jnp.moveaxis(jax.lax.dynamic_slice_in_dim(array, start, block, axis), axis, -1)

    def column(number: Any, _: None) -> tuple[Any, Any]:
        return number + 1, jax.lax.dynamic_slice(array, (start, number), (block, 1))[:, 0]

    # XLA's transposition of so few columns takes two to five times as long.
    return jax.lax.scan(column, jnp.int32(0), length=array.shape[1])[1]


def _fill_blocks(of_block: Callable[[Any], Any], wanted: Any, whole: Any, put: Any) -> Any:
    """Return zeros of the shapes `whole(shape)`, into which the first `wanted` blocks are `put`."""
    computed = jax.jit(of_block)  # This keeps it from being traced twice.

    def fill(number: Any, results: Any) -> Any:
        return jax.tree.map(lambda all_, part: put(all_, part, number), results, computed(number))

    empty = _zeros(computed.eval_shape(jnp.int32(0)), whole)
    return jax.lax.fori_loop(jnp.int32(0), wanted, fill, empty)


def blocked_vmap(
    function: FlatFunction, axes: Sequence[int | None], size: int, limit: int, out_axis: int = 0
) -> FlatFunction:
    """Return `jax.vmap(function, axes, out_axis)`, in blocks of up to `limit` items."""
    block = _block_size(size, limit)

    def on_block(*operands: Any) -> Any:
        if block == 1:
            pairs = zip(operands, axes, strict=True)
            one = (array if axis is None else array[..., 0] for array, axis in pairs)
            return jax.tree.map(lambda result: result[..., None], function(*one))
        return jax.vmap(function, tuple(None if a is None else -1 for a in axes), -1)(*operands)

    def start_of(number: Any) -> Any:
        """Return where a block starts. The last one ends with the batch, and so repeats a few."""
        return jnp.minimum(number * block, size - block)

    def whole(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], size) if out_axis else (size, *shape[:-1])

    def put(results: Any, part: Any, number: Any) -> Any:
        return jax.lax.dynamic_update_slice_in_dim(
            results, jnp.moveaxis(part, -1, out_axis), start_of(number), out_axis % part.ndim
        )

    def looped(*operands: Any) -> Any:
        pairs = list(zip(operands, axes, strict=True))
        transposes = not out_axis or not all(
            axis is None or array.ndim == 1 or _has_few_columns(array, axis, block)
            for array, axis in pairs
        )

        def of_block(number: Any) -> Any:
            start = start_of(number)
            parts = (
                x if axis is None else _slice_block(x, axis, start, block) for x, axis in pairs
            )
            # A kernel that also transposes would not vectorise. Any other may write in place.
            return (
                _without_fusion(number >= 0, on_block, *parts) if transposes else on_block(*parts)
            )

        return _fill_blocks(of_block, np.int32(-(-size // block)), whole, put)

    return looped


def map_first_blocks(function: Callable[..., Any], wanted: Any, blocks: int, *stacked: Any) -> Any:
    """Return `function(number, *block)` for the first `wanted` blocks, and zeros for the others."""

    def of_block(number: Any) -> Any:
        def part(array: Any) -> Any:
            return jax.lax.dynamic_index_in_dim(array, number, keepdims=False)

        return function(number, *jax.tree.map(part, stacked))

    if blocks == 1:
        return jax.tree.map(lambda array: array[None], of_block(jnp.int32(0)))
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0)
    return _fill_blocks(of_block, wanted, lambda shape: (blocks, *shape), put)
