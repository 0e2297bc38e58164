"""A large batch on a CPU, one block at a time, so that its values stay in the cache."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jdtfl.numerics.fusion import FEWEST_LANES
from jdtfl.numerics.programs import Flat, equations, largest
from jdtfl.threads import cores

# Long enough to hide the cost of starting a kernel, unless a cell has large arrays.
_MOST_CELLS, _MOST_VALUES = 2**12, 2**15
_LANES = 16
_FEW_COLUMNS = range(1, 17)
# Rows that lie a multiple of this many values apart compete for the same places in the cache.
_CLASHING = 256
# A lone call uses several cores only in kernels that are this much longer for each, up to a limit.
_LONGER_FOR_A_CORE, _MOST_CORES = 3, 8


def power_of_two_within(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1


def cells_in_cache(program: Any) -> int:
    """How many cells make a block, for the `program` of one."""
    values = largest(variable for equation in equations(program) for variable in equation.outvars)
    return power_of_two_within(min(_MOST_CELLS, _MOST_VALUES // max(values, 1)))


def spread_over_cores(cells: int) -> int:
    """The block for a call that has all cores to itself, from the block for one."""
    return cells if cores() == 1 else cells * _LONGER_FOR_A_CORE * min(cores(), _MOST_CORES)


def _apart(always: Any, function: Flat, *operands: Any) -> list[Any]:
    """`function`, fused with nothing before or after it, and with its operands in row order."""
    traced = jax.make_jaxpr(function)(*operands)

    def computed(*flat: Any) -> list[Any]:
        shaped = (x.reshape(kind.shape) for x, kind in zip(flat, traced.in_avals, strict=True))
        return core.jaxpr_as_fun(traced)(*shaped)

    def nothing(*_: Any) -> list[Any]:
        return [jax.lax.full(kind.shape, 0, kind.dtype) for kind in traced.out_avals]

    return jax.lax.cond(
        always, computed, nothing, *(x.ravel() if x.ndim > 1 else x for x in operands)
    )


def staggered(block: int) -> int:
    """A block whose rows do not clash. On some CPUs, `optimal` then takes half the time."""
    return block if block % _CLASHING else block + _LANES


def _block_of(size: int, most: int) -> int:
    """The cells in each of two blocks or more, which are about equal."""
    trips = itertools.count(max(-(-size // most), 2))
    blocks = (min(-(-size // (_LANES * n)) * _LANES, most, size) for n in trips)
    return next(block for block in blocks if block == staggered(block))


def _has_few_columns(array: Any, axis: int, block: int) -> bool:
    return (axis, array.ndim) == (0, 2) and array.shape[1] in _FEW_COLUMNS and block >= FEWEST_LANES


def _cut(array: Any, axis: int, start: Any, block: int) -> Any:
    """A block of `array`, with the batch last."""
    if not _has_few_columns(array, axis, block):
        return jnp.moveaxis(jax.lax.dynamic_slice_in_dim(array, start, block, axis), axis, -1)

    def column(number: Any, _: None) -> tuple[Any, Any]:
        return number + 1, jax.lax.dynamic_slice(array, (start, number), (block, 1))[:, 0]

    # XLA's transposition of so few columns takes two to five times as long.
    return jax.lax.scan(column, jnp.int32(0), length=array.shape[1])[1]


def _filled(of_block: Callable[[Any], Any], wanted: Any, whole: Any, put: Any) -> Any:
    """Zeros of the shapes `whole(shape)`, into which the first `wanted` blocks are `put`."""
    traced, kinds = jax.make_jaxpr(of_block, return_shape=True)(jnp.int32(0))

    def fill(number: Any, results: list[Any]) -> list[Any]:
        pairs = zip(results, core.jaxpr_as_fun(traced)(number), strict=True)
        return [put(*pair, number) for pair in pairs]

    empty = [jax.lax.full(whole(kind.shape), 0, kind.dtype) for kind in traced.out_avals]
    filled = jax.lax.fori_loop(jnp.int32(0), wanted, fill, empty)
    return jax.tree.unflatten(jax.tree.structure(kinds), filled)


def in_blocks(
    function: Flat, axes: Sequence[int | None], size: int, most: int, out_axis: int = 0
) -> Flat:
    """`jax.vmap(function, axes, out_axis)` for a batch of `size`, in two blocks or more."""
    block = _block_of(size, most)

    def on_block(*operands: Any) -> Sequence[Any]:
        if block == 1:
            pairs = zip(operands, axes, strict=True)
            one = (array if axis is None else array[..., 0] for array, axis in pairs)
            return [result[..., None] for result in function(*one)]
        return jax.vmap(function, tuple(None if a is None else -1 for a in axes), -1)(*operands)

    def start_of(number: Any) -> Any:
        """The last block moves back to end with the batch, and so repeats a few cells."""
        return jnp.minimum(number * block, size - block)

    def whole(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], size) if out_axis else (size, *shape[:-1])

    def put(results: Any, part: Any, number: Any) -> Any:
        return jax.lax.dynamic_update_slice_in_dim(
            results, jnp.moveaxis(part, -1, out_axis), start_of(number), out_axis % part.ndim
        )

    def looped(*operands: Any) -> list[Any]:
        pairs = list(zip(operands, axes, strict=True))
        transposes = not out_axis or not all(
            axis is None or array.ndim == 1 or _has_few_columns(array, axis, block)
            for array, axis in pairs
        )

        def of_block(number: Any) -> Sequence[Any]:
            start = start_of(number)
            parts = (x if axis is None else _cut(x, axis, start, block) for x, axis in pairs)
            # A kernel that also transposes would not vectorise. Any other may write in place.
            return _apart(number >= 0, on_block, *parts) if transposes else on_block(*parts)

        return _filled(of_block, np.int32(-(-size // block)), whole, put)

    return looped


def first_blocks(function: Callable[..., Any], wanted: Any, blocks: int, *stacked: Any) -> Any:
    """`function(number, *that block of stacked)` for the first `wanted`, and zeros for the rest."""

    def of_block(number: Any) -> Any:
        def part(array: Any) -> Any:
            return jax.lax.dynamic_index_in_dim(array, number, keepdims=False)

        return function(number, *jax.tree.map(part, stacked))

    put = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0)
    return _filled(of_block, wanted, lambda shape: (blocks, *shape), put)
