"""The decoding order: strongest gain first, and equal gains in the caller's order.

XLA's sort would cost more than solving the cell, so clients are ranked by comparing every pair.
A few clients are handled one at a time, which vectorises over a vmapped batch; many are handled
as a whole, which vectorises over the clients.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.radio.batching import each

_MAX_FEW = 10
_MAX_PAIRWISE = 256


def _for_places(function: Callable[[Any], Array], count: int) -> Array:
    if count > _MAX_FEW:
        return function(jnp.arange(count, dtype=jnp.int32))
    return jnp.stack([function(place) for place in range(count)])


def _stored(array: Array) -> Array:
    """`array`, through a loop. That keeps XLA from computing it anew for each of its readers."""
    return each(lambda value: value, array)


def decoding_rank(gain: Array, selected: Array) -> Array:
    """Each client's place in the decoding order, from 0. Padding and NaN go last."""

    def sort_key(gain: Array, selected: Array) -> Array:
        # Positive floats order as their bits do, and on integers ≥ is > with one taken off.
        bits = jax.lax.bitcast_convert_type(gain, jnp.int64 if gain.itemsize == 8 else jnp.int32)
        return jnp.where(selected & (gain > 0), bits, 0)

    count = len(gain)
    keys = each(sort_key, gain, selected) if count <= _MAX_FEW else sort_key(gain, selected)
    if count > _MAX_PAIRWISE:
        return jnp.argsort(jnp.argsort(-keys)).astype(jnp.int32)

    def rank(n: Any) -> Array:
        own = keys[n] if count <= _MAX_FEW else keys
        place = jnp.zeros(own.shape, jnp.int32)
        for j in range(count):
            place += (keys[j] > own - jnp.asarray(j < n, own.dtype)).astype(jnp.int32)
        return place

    ranks = _for_places(rank, count)
    return _stored(ranks) if count <= _MAX_FEW else ranks


def _select(array: Array, matches: list[Array]) -> Array:
    picked = array[0]
    for n in range(1, len(matches)):
        picked = jnp.where(matches[n], array[n], picked)
    return picked


def to_decoding_order(values: Any, rank: Array) -> Any:
    """Reorder every (N,) array of a pytree, first decoded first."""
    places = range(len(rank))
    if len(rank) > _MAX_FEW:
        clients = jnp.arange(len(rank), dtype=rank.dtype)
        order = jnp.zeros_like(rank).at[rank].set(clients, mode="promise_in_bounds")
        return to_callers_order(values, order)
    matches = [[rank[n] == place for n in places] for place in places]
    return jax.tree.map(lambda a: jnp.stack([_select(a, m) for m in matches]), values)


def to_callers_order(values: Any, rank: Array, keep: Any = True) -> Any:
    """The inverse of `to_decoding_order`; all zeros unless `keep`."""
    places = range(len(rank))

    def reorder(array: Array) -> Array:
        if len(rank) > _MAX_FEW:
            return jnp.where(keep, array.at[rank].get(mode="promise_in_bounds"), 0).astype(
                array.dtype
            )
        picked = [_select(array, [rank[n] == place for place in places]) for n in places]
        return jnp.stack([jnp.where(keep, value, jnp.zeros_like(value)) for value in picked])

    return jax.tree.map(reorder, values)
