"""Loops and sums over the clients, for code that is written for one cell and runs under `vmap`.

A CPU loops over the clients with `lax.scan`, where `vmap` turns a client's scalar into one
contiguous vector over the batch. A vmapped (N,) array would have the clients last, and five values
do not vectorise. An unrolled loop is worse still: the compiler recomputes it in every kernel that
reads it, and runs up to twenty times slower.

An accelerator is limited by its memory bandwidth, and each iteration of a loop goes through its
memory. So it unrolls a short loop into one kernel. Use `lax.scan` or `lax.map` for a long step,
since compile time grows faster than the program.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.numerics.platforms import per_platform
from jdtfl.numerics.streams import is_key

State = TypeVar("State")

_MAX_UNROLLED = 12
_MAX_UNROLLED_ON_CPU = 64

_without_unrolling: Any = jax.make_user_context(False)


@contextlib.contextmanager
def without_unrolling(is_on: bool = True) -> Iterator[None]:
    """Unroll no loop on any platform. That suits a few cells, where compile time dominates."""
    with _without_unrolling(is_on):
        yield


def may_unroll(length: int) -> bool:
    """Return whether an accelerator should unroll a loop of this length."""
    return length <= _MAX_UNROLLED and not _without_unrolling.value


def unify_varying_axes(tree: Any) -> Any:
    """Return `tree`, in which every array varies among the devices of a `shard_map` if any does.

    A loop's state must do so from its start if it does after a step.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    arrays = (jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves)
    true = functools.reduce(jnp.logical_and, (jnp.ones_like(array, bool, ()) for array in arrays))
    return jax.tree.map(lambda array: jax.lax.select(true, array, array), tree)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], first: State, items: Any, **options: Any
) -> tuple[State, Any]:
    """Call `lax.scan`, with a `first` state that may hold constants under `shard_map`."""
    return jax.lax.scan(step, *unify_varying_axes((first, items)), **options)


def scan_clients(
    step: Callable[[State, Any], tuple[State, Any]],
    first: State,
    clients: Any,
    reverse: bool = False,
) -> tuple[State, Any]:
    """Scan over the clients as `lax.scan` does, in the form that suits the platform.

    Args:
        step: A short function from (state, client) to the next state and that client's result.
        first: The first state.
        clients: A pytree of arrays, with the clients along their first axis.
        reverse: Whether to go from the last client to the first.

    Returns:
        The last state, and the clients' results.
    """
    looped = functools.partial(scan, step, reverse=reverse)
    if not may_unroll(len(jax.tree.leaves(clients)[0])):
        return looped(first, clients)
    unrolled = functools.partial(looped, unroll=True)
    return per_platform(first, clients, cpu=looped, accelerator=unrolled)


def exclusive_cumsum(
    values: Array, start: Array, reverse: bool, continues: Array | None = None
) -> Array:
    """Return, for each client, `start` plus the values of the clients before it.

    The sum begins again after a client whose `continues` is 0.
    """

    def add(before: Array, client: tuple[Any, ...]) -> tuple[Array, Array]:
        value, goes_on = client
        after = before + value
        return after if goes_on is None else jnp.where(goes_on > 0, after, start), before

    return scan_clients(add, start, (values, continues), reverse)[1]


def map_clients(function: Callable[..., Any], *clients: Any, loop: str = "auto") -> Any:
    """Apply `function` to every client.

    Args:
        function: A function of one client's slice of each of `clients`.
        *clients: Pytrees of arrays, with the clients along their first axis.
        loop: "map" takes the clients one after another, and stores the results. "vmap" takes them
            together, so that each runs as long as the slowest. "auto" is "map" on a CPU, and "vmap"
            elsewhere.
    """

    def in_turn(*clients: Any) -> Any:
        return jax.lax.map(lambda client: function(*client), clients)

    together = jax.vmap(function)
    if loop != "auto":
        return (in_turn if loop == "map" else together)(*clients)
    return per_platform(*clients, cpu=in_turn, accelerator=together)


def sum_by_scan(function: Callable[[Any], Array], clients: Any, like: Array) -> Array:
    """Return the sum of `function` over the clients, in the type of the scalar `like`."""

    def add(so_far: Array, client: Any) -> tuple[Array, None]:
        return so_far + function(client), None

    is_short = len(jax.tree.leaves(clients)[0]) <= _MAX_UNROLLED
    return scan(add, jnp.zeros_like(like), clients, unroll=is_short)[0]


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` hand `function` the whole batch, as trailing axes of every array.

    A long iteration needs this: `vmap` would put the batch first in the loop's state, and transpose
    all of it at every step. An array that is not batched has the length 1 in those axes, which
    `broadcast_batch` expands. The results have no derivative.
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


def broadcast_batch(tree: Any, batch_axes: int) -> Any:
    """Return `tree`, with every array broadcast to the whole batch in its trailing axes."""
    shapes = (array.shape[array.ndim - batch_axes :] for array in jax.tree.leaves(tree))
    batch = jnp.broadcast_shapes(*shapes)
    return jax.tree.map(
        lambda array: jnp.broadcast_to(array, array.shape[: array.ndim - batch_axes] + batch), tree
    )


def _reduce_clients(
    combine: Callable[..., Array], reduce: Callable[..., Array], values: Array
) -> Array:
    """Reduce the first axis, client by client if it is short.

    A CPU does not vectorise a short reduction over the batch, but a GPU's compiler takes minutes
    over many long sequences of operations.
    """
    in_turn = functools.partial(functools.reduce, combine)
    at_once = functools.partial(reduce, axis=0)
    if len(values) <= _MAX_UNROLLED:
        return in_turn(values)
    if len(values) > _MAX_UNROLLED_ON_CPU:
        return at_once(values)
    return per_platform(values, cpu=in_turn, accelerator=at_once)


def sum_clients(values: Array) -> Array:
    """Return the sum over the clients, which lie along the first axis."""
    return _reduce_clients(jnp.add, jnp.sum, values)


def max_clients(values: Array) -> Array:
    """Return the maximum over the clients, which lie along the first axis."""
    return _reduce_clients(jnp.maximum, jnp.max, values)
