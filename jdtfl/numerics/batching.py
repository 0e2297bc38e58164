"""Loops and sums over the clients, for code that is written for one cell and runs under `vmap`.

A CPU loops over the clients with `lax.scan`, where `vmap` turns a client's scalar into one
contiguous vector over the batch. A vmapped (N,) array would have the clients last, and five values
do not vectorise. An unrolled chain is worse still: the compiler recomputes it in every kernel that
reads it, and runs up to twenty times slower.

An accelerator is limited by its memory, which each trip of a loop goes through. So it unrolls a
short chain into one kernel. Use `lax.scan` or `lax.map` for a long step, since the time to compile
grows faster than the program.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.paths import by_path
from jdtfl.numerics.streams import is_key

State = TypeVar("State")

_MOST_UNROLLED, _MOST_UNROLLED_ON_CPU = 12, 64


_keeping_loops: Any = jax.make_user_context(False)


@contextlib.contextmanager
def keeping_loops(is_kept: bool = True) -> Iterator[None]:
    """Unroll no chain on any platform. That suits few cells, for which compiling takes longest."""
    with _keeping_loops(is_kept):
        yield


def may_unroll(trips: int) -> bool:
    """Return whether an accelerator should unroll a loop of this length."""
    return trips <= _MOST_UNROLLED and not _keeping_loops.value


def varying_alike(tree: Any) -> Any:
    """Return `tree`, in which every array varies among the devices of a `shard_map` if any does.

    A loop's state must do so from its start if it does after a step.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    arrays = (
        jax.random.key_data(a) if is_key(a) else a for a in map(jnp.asarray, jax.tree.leaves(tree))
    )
    true = functools.reduce(jnp.logical_and, (jnp.ones_like(a, bool, ()) for a in arrays))
    return jax.tree.map(lambda array: jax.lax.select(true, array, array), tree)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], first: State, items: Any, **options: Any
) -> tuple[State, Any]:
    """Return `lax.scan`, for a `first` state that may hold constants under `shard_map`."""
    return jax.lax.scan(step, *varying_alike((first, items)), **options)


def along_clients(
    step: Callable[[State, Any], tuple[State, Any]],
    first: State,
    clients: Any,
    reverse: bool = False,
) -> tuple[State, Any]:
    """Go down the clients, or up. `step(state, client)` gives the next state and a result."""
    looped = functools.partial(scan, step, reverse=reverse)
    if not may_unroll(len(jax.tree.leaves(clients)[0])):
        return looped(first, clients)
    return by_path(first, clients, cpu=looped, accelerator=functools.partial(looped, unroll=True))


def sums_before(values: Array, start: Array, reverse: bool, hands_on: Array | None = None) -> Array:
    """For each client, `start` plus the values of those before it.

    The sum starts afresh after a client whose `hands_on` is 0.
    """

    def add(sum_: Array, client: tuple[Any, ...]) -> tuple[Array, Array]:
        value, goes_on = client
        more = sum_ + value
        return more if goes_on is None else jnp.where(goes_on > 0, more, start), sum_

    return along_clients(add, start, (values, hands_on), reverse)[1]


def each(function: Callable[..., Any], *clients: Any) -> Any:
    """Apply a short `function` to every client. On a CPU that also stores its results."""

    def in_turn(*clients: Any) -> Any:
        return jax.lax.map(lambda client: function(*client), clients)

    return by_path(*clients, cpu=in_turn, accelerator=jax.vmap(function))


def total(function: Callable[[Any], Array], clients: Any, like: Array) -> Array:
    """The sum of `function` over the clients, in the type of the scalar `like`."""
    is_short = len(jax.tree.leaves(clients)[0]) <= _MOST_UNROLLED
    zero = jnp.zeros_like(like)
    return scan(lambda s, c: (s + function(c), None), zero, clients, unroll=is_short)[0]


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `vmap` hand `function` the whole batch as trailing axes of every array.

    What the cells share has the length 1 there. See `spread`.

    A long iteration needs this: `vmap` would put the batch first in the loop's state, and
    transpose all of it at every step. Its results count as constants.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def _(size: int, are_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def trailing(array: Array, is_batched: bool) -> Array:
            return jnp.moveaxis(array, 0, -1) if is_batched else array[..., None]

        results = batched(*jax.tree.map(trailing, list(arguments), are_batched))
        leading = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)
        return leading, jax.tree.map(lambda _: True, results)

    # Without a rule of its own, JAX would trace a derivative of the whole iteration.
    opaque = jax.custom_jvp(lambda *arguments: batched(*arguments))

    @opaque.defjvp
    def _no_tangents(arguments: Any, _: Any) -> tuple[Any, Any]:
        results = opaque(*arguments)
        return results, jax.tree.map(jax.custom_derivatives.zero_from_primal, results)

    return lambda *arguments: jax.lax.stop_gradient(opaque(*arguments))


def spread(tree: Any, batch_axes: int) -> Any:
    """`tree` with the whole batch in the trailing axes of every array."""
    shapes = (array.shape[array.ndim - batch_axes :] for array in jax.tree.leaves(tree))
    batch = jnp.broadcast_shapes(*shapes)
    return jax.tree.map(
        lambda array: jnp.broadcast_to(array, array.shape[: array.ndim - batch_axes] + batch), tree
    )


def _over_clients(
    combine: Callable[..., Array], reduce: Callable[..., Array], values: Array
) -> Array:
    """A CPU does not vectorise a short reduction over the batch, and a GPU's compiler takes
    minutes over many long chains."""
    in_turn, at_once = (
        functools.partial(functools.reduce, combine),
        functools.partial(reduce, axis=0),
    )
    if len(values) <= _MOST_UNROLLED:
        return in_turn(values)
    if len(values) > _MOST_UNROLLED_ON_CPU:
        return at_once(values)
    return by_path(values, cpu=in_turn, accelerator=at_once)


sum_clients = functools.partial(_over_clients, jnp.add, jnp.sum)
max_clients = functools.partial(_over_clients, jnp.maximum, jnp.max)
