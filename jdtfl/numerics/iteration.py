"""A long iteration over arrays that have the clients first and the batch last.

On a GPU, memory is far dearer than arithmetic, and the compiler stores whatever several later
steps read. So there the state is packed, and a step derives its constants afresh. It works out the
few values that couple the clients with one thread for each cell, and all else from those.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jdtfl.numerics.loops import in_strides, until
from jdtfl.numerics.paths import by_path, path_here
from jdtfl.numerics.rows import by_rows

# Marks values that couple the clients, and returns them.
Keep = Callable[[Any], Any]

# For so few cells, as in a round of training, spare steps cost less than a wait after each.
_FEW_CELLS, _STRIDE = 1024, 16
# Past this, one kernel for a whole cell takes too long to compile.
_MOST_ROWS = 8


class Iteration(NamedTuple):
    """None of these may capture an array."""

    constants: Callable[[Any], Any]  # cheaply, from a few arrays that are their seed
    step: Callable[[Any, Any, Keep], Any]  # (constants, state, keep); a settled cell stays
    settled: Callable[[Any], Array]  # for each cell, of a state whether packed or not
    pack: Callable[[Any], Any]  # a state into fewer bytes
    unpack: Callable[[Any], Any]
    is_chain: bool  # a step has no pairs of clients


def _unchanged(values: Any) -> Any:
    return values


def _unpacked_loop(iteration: Iteration, loop: Callable[..., Any], seed: Any, first: Any) -> Any:
    constants = iteration.constants(seed)
    return loop(
        lambda state: iteration.settled(state).all(),
        lambda state: iteration.step(constants, state, _unchanged),
        first,
    )


def _on_accelerator(iteration: Iteration, clients: int, seed: Any, first: Any) -> Any:
    cells = jax.eval_shape(iteration.settled, first)
    if cells.size <= _FEW_CELLS:
        return _unpacked_loop(iteration, functools.partial(in_strides, stride=_STRIDE), seed, first)
    if path_here() == "tpu":  # nothing shows that it would gain, and packing changes the rounding
        return _unpacked_loop(iteration, until, seed, first)

    def step(state: Any, keep: Keep = _unchanged) -> Any:
        later = iteration.step(iteration.constants(seed), iteration.unpack(state), keep)
        return iteration.pack(later)

    def coupling(state: Any) -> list[Any]:
        kept: list[Any] = []

        def keep(values: Any) -> Any:
            kept.append(values)
            return values

        step(state, keep)
        return kept

    def in_stages(state: Any) -> Any:
        kept = iter(by_rows(coupling, (clients, *cells.shape), state))
        return step(state, lambda _: next(kept))

    last = until(
        lambda state: iteration.settled(state).all(),
        in_stages if iteration.is_chain and clients <= _MOST_ROWS else step,
        iteration.pack(first),
    )
    return iteration.unpack(last)


def until_settled(iteration: Iteration, clients: int, seed: Any, first: Any) -> Any:
    cpu = functools.partial(_unpacked_loop, iteration, until)
    accelerator = functools.partial(_on_accelerator, iteration, clients)
    return by_path(seed, first, cpu=cpu, accelerator=accelerator)
