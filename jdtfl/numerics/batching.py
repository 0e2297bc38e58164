"""Control flow for code that is written for one cell and must stay fast under `vmap`.

Loop over the clients with `lax.scan`, where `vmap` turns a client's scalar into one contiguous
vector over the batch: a vmapped (N,) array has the clients last, and five values do not vectorise.
Never unroll a chain by hand. A CPU's compiler then recomputes it inside every fusion, and runs up
to twenty times slower. For an accelerator, which needs it unrolled, `rewrites` does that.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.paths import by_path, tuned
from jdtfl.numerics.rewrites import MOST_UNROLLED_TRIPS

State = TypeVar("State")

_MOST_UNROLLED_ON_CPU = 64


def along_clients(
    step: Callable[[State, Any], tuple[State, Any]],
    first: State,
    clients: Any,
    reverse: bool = False,
) -> tuple[State, Any]:
    """Go down the clients, or up. `step(state, client)` gives the next state and a result."""
    return jax.lax.scan(step, first, clients, reverse=reverse)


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
    """`function` client by client. That stores what XLA would else recompute at every use."""
    return jax.lax.map(lambda client: function(*client), clients)


def total(function: Callable[[Any], Array], clients: Any, like: Array) -> Array:
    """The sum of `function` over the clients, in the type of the scalar `like`."""
    return along_clients(lambda s, c: (s + function(c), None), jnp.zeros_like(like), clients)[0]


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

        results = tuned(batched)(*jax.tree.map(trailing, list(arguments), are_batched))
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
    if len(values) <= MOST_UNROLLED_TRIPS:
        return in_turn(values)
    if len(values) > _MOST_UNROLLED_ON_CPU:
        return at_once(values)
    return by_path(values, cpu=in_turn, accelerator=at_once)


sum_clients = functools.partial(_over_clients, jnp.add, jnp.sum)
max_clients = functools.partial(_over_clients, jnp.maximum, jnp.max)
