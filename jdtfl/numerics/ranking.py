"""Ranking clients and entries, and reordering arrays by their ranks.

XLA's sort would cost more than solving the cell, so clients are ranked by comparing every pair.
A few clients are then reordered by selecting, which vectorises over a vmapped batch, and many by
gathering.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.numerics.batching import batch_last, map_clients
from jdtfl.numerics.fusion import materialise
from jdtfl.numerics.platforms import per_platform

_MAX_FEW = 10
_MAX_PAIRWISE, _MAX_PAIRWISE_IN_COLUMNS = 256, 32  # Up to 256, a rank fits one byte.


def _places(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def _sort_key(value: Array, selected: Array) -> Array:
    """Return integers that sort as the values do, which are the bits of positive floats."""
    bits = jax.lax.bitcast_convert_type(value, jnp.int64 if value.itemsize == 8 else jnp.int32)
    return jnp.where(selected & (value > 0), bits, 0)


def _pairwise_rank(value: Array, selected: Array) -> Array:
    """Count the clients ahead of each. Any batch is in the trailing axes."""
    keys = _sort_key(value, selected)
    place = jnp.expand_dims(_places(len(keys)), range(1, keys.ndim))
    # On integers, ≥ is > with one taken off, which lets the earlier client win a tie.
    ahead = (
        _sort_key(value[j], selected[j])[None] > keys - (j < place).astype(keys.dtype)
        for j in range(len(keys))
    )
    rank = functools.reduce(jnp.add, (is_ahead.astype(jnp.int32) for is_ahead in ahead))
    # An accelerator is limited by its memory, so there a rank takes one byte.
    return per_platform(
        rank,
        cpu=materialise,
        accelerator=lambda r: materialise(r.astype(jnp.uint8)).astype(r.dtype),
    )


def descending_rank(value: Float[Array, "N"], selected: Bool[Array, "N"]) -> Int[Array, "N"]:
    """Return each client's place by descending value, from 0.

    Ties keep their order. Clients that are not `selected`, and values of zero or NaN, go last.
    """
    if len(value) > _MAX_PAIRWISE:
        return jnp.argsort(jnp.argsort(-_sort_key(value, selected))).astype(jnp.int32)
    return batch_last(_pairwise_rank)(value, selected)


def descending_rank_of_signed(
    value: Float[Array, "N"], selected: Bool[Array, "N"]
) -> Int[Array, "N"]:
    """Return what `descending_rank` does, for values of either sign."""
    # Equal values have equally many below them, so they still tie.
    below = (value[None] < value[:, None]).sum(1, dtype=jnp.float32)
    return descending_rank(below + 1, selected)


def ranked_columns(values: Float[Array, "N P"]) -> tuple[Float[Array, "N P"], Int[Array, "N #P"]]:
    """Return each column's values, in any order, and their places from the lowest up."""
    place = _places(len(values))[:, None]
    if len(values) > _MAX_PAIRWISE_IN_COLUMNS:
        return jnp.sort(values, axis=0), place
    rank = jnp.zeros(values.shape, jnp.int32)
    for j, other in enumerate(values[:, None]):
        rank += jnp.where(j < place, other <= values, other < values).astype(jnp.int32)
    return values, rank


def among_largest(sizes: Float[Array, "P"], count: Scalar) -> Bool[Array, "P"]:
    """Return a mask of the `count` largest `sizes`, which are not negative. Ties go to the earlier.

    The threshold is found bit by bit, so `count` may be traced and nothing is sorted.
    """
    kind = jnp.int64 if sizes.itemsize == 8 else jnp.int32
    keys, one = jax.lax.bitcast_convert_type(sizes, kind), jnp.ones((), kind)

    def highest(bits: int, holds: Callable[[Array], Array]) -> Array:
        def try_bit(found: Array, bit: Array) -> tuple[Array, None]:
            return jnp.where(holds(raised := found | one << bit), raised, found), None

        return jax.lax.scan(try_bit, 0 * one, jnp.arange(bits, dtype=kind), reverse=True)[0]

    threshold = highest(
        8 * sizes.itemsize - 1, lambda key: (keys >= key).sum(dtype=jnp.int32) >= count
    )
    place, tied = jnp.arange(len(keys), dtype=kind), keys == threshold
    ties_wanted = count - (keys > threshold).sum(dtype=jnp.int32)
    end = highest(
        len(keys).bit_length(),
        lambda end: (tied & (place < end)).sum(dtype=jnp.int32) <= ties_wanted,
    )
    return (keys > threshold) | (tied & (place < end))


def _select(values: Any, targets: Array, labels: list[Any], keep: Any = True) -> Any:
    """Return, for each target, the entries of `values` with that label, or zero unless `keep`."""
    arrays, structure = jax.tree.flatten(values)
    # Split outside the loop: vmap would turn a whole array that a loop reads batch-first.
    tables = [[array[n] for n in range(len(labels))] for array in arrays]

    def pick(entries: list[Array], target: Array) -> Array:
        picked = entries[0]
        for entry, label in zip(entries[1:], labels[1:], strict=True):
            picked = jnp.where(label == target, entry, picked)
        return jnp.where(keep, picked, jnp.zeros_like(picked))

    return jax.tree.unflatten(
        structure, map_clients(lambda at: [pick(t, at) for t in tables], targets)
    )


def to_ranked_order(values: Any, rank: Int[Array, "N"]) -> Any:
    """Reorder every array of a pytree, so that the entry of rank 0 comes first."""
    places = _places(len(rank))
    if len(rank) <= _MAX_FEW:
        return _select(values, places, [rank[n] for n in range(len(rank))])
    order = jnp.zeros_like(rank).at[rank].set(places, mode="promise_in_bounds")
    return from_ranked_order(values, order)


def pairs_to_ranked_order(
    matrix: Float[Array, "N N"], rank: Int[Array, "N"]
) -> Float[Array, "N N"]:
    """Reorder the rows and the columns of a matrix, as `to_ranked_order` does an array."""
    return to_ranked_order(to_ranked_order(matrix.T, rank).T, rank)


def from_ranked_order(values: Any, rank: Int[Array, "N"], keep: Any = True) -> Any:
    """Undo `to_ranked_order`. The result is all zeros unless `keep`."""
    if len(rank) <= _MAX_FEW:
        return _select(values, rank, list(range(len(rank))), keep)

    def gather(array: Array) -> Array:
        return jnp.where(keep, array.at[rank].get(mode="promise_in_bounds"), jnp.zeros_like(array))

    return jax.tree.map(gather, values)
