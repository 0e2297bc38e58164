"""Control flow for code that is written for one cell and must stay fast under `vmap`.

Two habits matter on a CPU. Loop over the clients with `lax.scan`, where `vmap` turns a client's
scalar into one contiguous vector over the batch; a vmapped (N,) array has the clients last, and
five values do not vectorise. And never unroll a chain: XLA then recomputes the chain inside
every fusion, and runs up to twenty times slower.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.fences import fenced

State = TypeVar("State")

_MOST_UNROLLED = 64


def along_clients(
    step: Callable[[State, Any], tuple[State, Any]],
    first: State,
    clients: Any,
    reverse: bool = False,
) -> tuple[State, Any]:
    """Go down the clients, or up. `step(state, client)` gives the next state and a result."""
    return jax.lax.scan(step, first, clients, reverse=reverse)


def sums_before(values: Array, start: Array, reverse: bool) -> Array:
    """For each client, `start` plus the values of those before it."""
    return along_clients(lambda sum_, value: (sum_ + value, sum_), start, values, reverse)[1]


def each(function: Callable[..., Any], *clients: Any) -> Any:
    """`function` client by client. That stores what XLA would else recompute at every use."""
    return jax.lax.map(lambda client: function(*client), clients)


def total(function: Callable[[Any], Array], clients: Any, like: Array) -> Array:
    """The sum of `function` over the clients, in the type of the scalar `like`."""
    return along_clients(lambda s, c: (s + function(c), None), jnp.zeros_like(like), clients)[0]


def only_if(needed: Array, compute: Callable[[Any], State], operand: Any, default: State) -> State:
    """`compute(operand)` if `needed`, else `default`. Not differentiable.

    Unlike `lax.cond`, a vmapped batch pays for `compute` only if one of its cells needs it.
    """
    operand = jax.lax.stop_gradient(operand)

    def body(state: tuple[Array, State]) -> tuple[Array, State]:
        # Without the barrier XLA hoists the work out of the loop, and always does it.
        pinned, _ = jax.lax.optimization_barrier((operand, state))
        return jnp.array(False), compute(pinned)

    return jax.lax.while_loop(lambda state: state[0], body, (needed, default))[1]


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any cell of the batch."""
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def until(settled: Callable[[State], Array], step: Callable[[State], State], first: State) -> State:
    """Repeat `step`, which must keep a settled state's results: a batch goes on together, and so
    skips the masking that `vmap` adds to all of a loop's state."""
    return jax.lax.while_loop(lambda state: _anywhere(~settled(state)), step, first)


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `vmap` hand `function` the whole batch as trailing axes of every array.

    A long iteration needs this: `vmap` would put the batch first in the loop's state, and
    transpose all of it at every step. Its results count as constants.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def _(size: int, are_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def trailing(array: Array, is_batched: bool) -> Array:
            if is_batched:
                return jnp.moveaxis(array, 0, -1)
            return jnp.broadcast_to(array[..., None], (*array.shape, size))

        results = fenced(batched)(*jax.tree.map(trailing, list(arguments), are_batched))
        leading = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)
        return leading, jax.tree.map(lambda _: True, results)

    # Without a rule of its own, JAX would trace a derivative of the whole iteration.
    opaque = jax.custom_jvp(lambda *arguments: batched(*arguments))

    @opaque.defjvp
    def _no_tangents(arguments: Any, _: Any) -> tuple[Any, Any]:
        results = opaque(*arguments)
        return results, jax.tree.map(jax.custom_derivatives.zero_from_primal, results)

    return lambda *arguments: jax.lax.stop_gradient(opaque(*arguments))


def sum_clients(values: Array) -> Array:
    """The sum over the first axis. XLA does not vectorise a short reduction over the batch."""
    return functools.reduce(jnp.add, values) if len(values) <= _MOST_UNROLLED else values.sum(0)


def max_clients(values: Array) -> Array:
    return functools.reduce(jnp.maximum, values) if len(values) <= _MOST_UNROLLED else values.max(0)
