"""A large batch on a CPU, one block at a time, so that its values stay in the cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jdtfl.numerics.programs import Flat, equations, largest
from jdtfl.threads import cores

# Long enough to hide the cost of starting a kernel, unless a cell has large arrays.
_MOST_CELLS, _MOST_VALUES = 2**12, 2**15
_LANES = 16
# A lone call uses several cores only in kernels that are this much longer for each, up to a limit.
_LONGER_FOR_A_CORE, _MOST_CORES = 4, 8


def cells_in_cache(program: Any) -> int:
    """How many cells make a block, for the `program` of one."""
    values = largest(variable for equation in equations(program) for variable in equation.outvars)
    return 1 << max(min(_MOST_CELLS, _MOST_VALUES // max(values, 1)), 1).bit_length() - 1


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


def in_blocks(
    function: Flat, axes: Sequence[int | None], size: int, most: int, out_axis: int = 0
) -> Flat:
    """`jax.vmap(function, axes, out_axis)` for a batch of `size`, in two blocks or more."""
    trips = max(-(-size // most), 2)
    block = min(-(-size // (_LANES * trips)) * _LANES, most, size)

    def on_block(*operands: Any) -> Sequence[Any]:
        if block == 1:
            pairs = zip(operands, axes, strict=True)
            one = (array if axis is None else array[..., 0] for array, axis in pairs)
            return [result[..., None] for result in function(*one)]
        return jax.vmap(function, tuple(None if a is None else -1 for a in axes), -1)(*operands)

    def looped(*operands: Any) -> list[Any]:
        def of_block(start: Any) -> list[Any]:
            def cut(array: Any, axis: int | None) -> Any:
                if axis is None:
                    return array
                part = jax.lax.dynamic_slice_in_dim(array, start, block, axis)
                return jnp.moveaxis(part, axis, -1)

            # A kernel that also transposes would not vectorise.
            return _apart(start >= 0, on_block, *map(cut, operands, axes))

        traced = jax.make_jaxpr(of_block)(jnp.int32(0))

        def fill(results: list[Any], start: Any) -> tuple[list[Any], None]:
            return [
                jax.lax.dynamic_update_slice_in_dim(
                    whole, jnp.moveaxis(part, -1, out_axis), start, out_axis % part.ndim
                )
                for whole, part in zip(results, core.jaxpr_as_fun(traced)(start), strict=True)
            ], None

        def empty(kind: Any) -> Any:
            shape = (*kind.shape[:-1], size) if out_axis else (size, *kind.shape[:-1])
            return jax.lax.full(shape, 0, kind.dtype)

        # The last block moves back to end with the batch, and so repeats a few cells.
        starts = np.minimum(np.arange(trips) * block, size - block).astype(np.int32)
        return jax.lax.scan(fill, list(map(empty, traced.out_avals)), starts)[0]

    return looped


def first_blocks(function: Callable[..., Any], wanted: Any, blocks: int, *stacked: Any) -> Any:
    """`function(number, *that block of stacked)` for the first `wanted`, and zeros for the rest."""

    def of_block(number: Any) -> Any:
        def part(array: Any) -> Any:
            return jax.lax.dynamic_index_in_dim(array, number, keepdims=False)

        return function(number, *jax.tree.map(part, stacked))

    traced, kinds = jax.make_jaxpr(of_block, return_shape=True)(jnp.int32(0))

    def fill(number: Any, results: list[Any]) -> list[Any]:
        pairs = zip(results, core.jaxpr_as_fun(traced)(number), strict=True)
        return [jax.lax.dynamic_update_index_in_dim(*pair, number, 0) for pair in pairs]

    empty = [jnp.zeros((blocks, *kind.shape), kind.dtype) for kind in traced.out_avals]
    filled = jax.lax.fori_loop(jnp.int32(0), wanted, fill, empty)
    return jax.tree.unflatten(jax.tree.structure(kinds), filled)
