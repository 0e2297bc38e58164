"""A loop whose length differs widely between the cells of a batch.

Under `vmap`, a `while_loop` takes as long for every cell as for the slowest. Here each step is
applied only to the cells that want it, gathered into small batches, so a batch takes about as long
as its total work. No cell's result depends on the others.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import batch_last, unify_varying_axes
from jdtfl.numerics.blocks import without_cache_conflicts
from jdtfl.numerics.platforms import is_tuned_for_accelerator

State = Any  # A NamedTuple of pytrees of arrays.

FINISHED = -1
# With longer arrays, the last few cells would leave most of a step idle. With shorter ones,
# starting the kernels would take most of the time.
_CPU_LENGTH, _MIN_CPU_LANES = 256, 64
_MIN_ACCELERATOR_LENGTH, _ACCELERATOR_PARTS = 2**14, 16


class Step(NamedTuple):
    """One kind of step.

    Attributes:
        apply: A function from (data, state) to the fields of the state that change, by name. It may
            not capture traced arrays.
        width: How many items of one cell it works on side by side.
    """

    apply: Callable[[Any, State], dict[str, Any]]
    width: int = 1


def _lane_count(cells: int, width: int) -> int:
    """Return how many cells a step takes at once."""
    if not isinstance(cells, int):  # Under `jax.export` it may be symbolic.
        return cells
    if is_tuned_for_accelerator():
        return min(cells, max(cells // _ACCELERATOR_PARTS, _MIN_ACCELERATOR_LENGTH // width))
    return min(cells, without_cache_conflicts(max(_CPU_LENGTH // width, _MIN_CPU_LANES)))


def _run_batch(
    steps: Sequence[Step], next_step: Callable[[State], Array], data: Any, first: State
) -> State:
    """Run the loop for a batch along the first axis."""
    if (cells := jax.tree.leaves(first)[0].shape[0]) == 0:
        return first

    def apply(step: Step, queue: Array, part: Array, progress: tuple[State, Array]) -> Any:
        (states, wanted), chosen = progress, queue[part]

        def put(array: Array, values: Array) -> Array:
            return array.at[chosen].set(values, mode="drop")

        given, before = jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), (data, states))
        changes = jax.vmap(step.apply)(given, before)
        changed = jax.tree.map(put, {name: getattr(states, name) for name in changes}, changes)
        wanted = put(wanted, jax.vmap(next_step)(before._replace(**changes)))
        return states._replace(**changed), wanted

    def sweep(progress: tuple[State, Array]) -> tuple[State, Array]:
        for number, step in enumerate(steps):
            wants, lanes = progress[1] == number, _lane_count(cells, step.width)
            # A lane without a cell points beyond the batch. It repeats the last, and is dropped.
            (queue,) = jnp.nonzero(wants, size=-(-cells // lanes) * lanes, fill_value=cells)
            parts = -(-wants.sum(dtype=jnp.int32) // lanes)
            apply_step = functools.partial(apply, step, queue.reshape(-1, lanes))
            progress = jax.lax.fori_loop(jnp.zeros_like(parts), parts, apply_step, progress)
        return progress

    data, first = unify_varying_axes((data, first))
    progress = first, jax.vmap(next_step)(first)
    return jax.lax.while_loop(lambda now: (now[1] != FINISHED).any(), sweep, progress)[0]


def run_steps(
    steps: Sequence[Step], next_step: Callable[[State], Array], data: Any, first: State
) -> State:
    """Apply one step after another to the state of a cell. The result has no derivative.

    Args:
        steps: The kinds of step.
        next_step: A function from a state to the index of the step to take, or to FINISHED.
        data: The arrays that the steps read.
        first: The first state, as a NamedTuple.
    """

    def with_batch_last(scalar: Array, *trees: Any) -> State:
        axes = scalar.ndim
        batch = jnp.broadcast_shapes(*(x.shape[x.ndim - axes :] for x in jax.tree.leaves(trees)))

        def to_rows(array: Array) -> Array:
            own = array.shape[: array.ndim - axes]
            whole = jnp.broadcast_to(array, own + batch).reshape(*own, math.prod(batch))
            return jnp.moveaxis(whole, -1, 0)

        last = _run_batch(steps, next_step, *jax.tree.map(to_rows, trees))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + batch), last)

    return batch_last(with_batch_last)(jnp.zeros((), bool), data, first)
