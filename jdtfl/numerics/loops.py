"""Loops and branches that depend on the data, in the form that suits each platform.

An accelerator's host must wait for the device before every iteration of such a loop, and nothing is
fused across its ends. So there, work that may not be needed is done anyway, and masked.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import unify_varying_axes
from jdtfl.numerics.platforms import per_platform

State = TypeVar("State")

# Euclid's algorithm takes no more steps than this on 32-bit numbers.
_EUCLID_STEPS = 48
_FOLDS = 32
# A training step is about sixteen kernel launches, so beside this many steps a wait is short.
_STEPS_PER_WAIT = 16


def _select(condition: Array, one: State, other: State) -> State:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)


def _all(flags: Array) -> Array:
    """Return `flags.all()`.

    A CPU would read one flag at a time, so it first folds them together.
    """

    def folded(flags: Array) -> Array:
        size = len(flags) // _FOLDS
        starts = (*range(0, len(flags) - size, size), len(flags) - size)
        return functools.reduce(operator.and_, (flags[at : at + size] for at in starts)).all()

    if flags.ndim > 1 or not isinstance(flags.size, int) or flags.size < _FOLDS**2:
        return flags.all()
    return per_platform(flags, cpu=folded, accelerator=jnp.all)


@jax.custom_batching.custom_vmap
def _in_whole_batch(flag: Array) -> Array:
    """Return `flag`, or under `vmap` whether it holds for every cell of the batch."""
    return flag


@_in_whole_batch.def_vmap
def _in_whole_batch_vmap(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_whole_batch(_all(flags)), False


def iterate_until(
    is_done: Callable[[State], Array], step: Callable[[State], State], first: State
) -> State:
    """Repeat `step` until `is_done`. A step must not change the results of a state that is done.

    Under `vmap` the whole batch goes on together, which avoids masking all of the loop's state.
    """
    return jax.lax.while_loop(
        lambda state: ~_in_whole_batch(is_done(state)), step, unify_varying_axes(first)
    )


def compute_if(
    needed: Array, compute: Callable[[Any], State], operand: Any, default: State
) -> State:
    """Return `compute(operand)` if `needed`, and otherwise `default`. It has no derivative.

    Unlike with `lax.cond`, a vmapped batch on a CPU computes only if one of its cells needs it.
    """

    def masking(needed: Array, operand: Any) -> State:
        return _select(needed, compute(operand), default)

    def skipping(needed: Array, operand: Any) -> State:
        return jax.lax.cond(_in_whole_batch(~needed), lambda *_: default, masking, needed, operand)

    needed, default = unify_varying_axes((needed, default))
    return per_platform(needed, jax.lax.stop_gradient(operand), cpu=skipping, accelerator=masking)


def _fixed_loop(max_steps: int, step: Callable[[Array, State], State], first: State) -> State:
    """Run a loop of fixed length, which is not unrolled and for which the host need not wait."""
    return jax.lax.scan(
        lambda state, number: (step(number, state), None),
        first,
        jnp.arange(max_steps, dtype=jnp.int32),
    )[0]


def bounded_while(
    max_steps: int,
    should_continue: Callable[[State], Array],
    step: Callable[[State], State],
    first: State,
) -> State:
    """Repeat a cheap `step` while `should_continue`, but at most `max_steps` times."""

    def stopping(first: State) -> State:
        return jax.lax.while_loop(
            lambda state: should_continue(state[0]) & (state[1] < max_steps),
            lambda state: (step(state[0]), state[1] + 1),
            (first, jnp.int32(0)),
        )[0]

    def masking(first: State) -> State:
        return _fixed_loop(
            max_steps, lambda _, state: _select(should_continue(state), step(state), state), first
        )

    return per_platform(first, cpu=stopping, accelerator=masking)


def loop_over_epochs(
    epochs: int,
    begin: Callable[[Array], Any],
    step: Callable[[Any, Array, State], State],
    steps: Array,
    first: State,
) -> State:
    """Run `step(begin(epoch), number, state)` for `steps` numbers in each of the `epochs`.

    An accelerator takes several steps between two waits of the host, and masks those beyond the
    end.
    """

    def nested(steps: Array, first: State) -> State:
        def epoch(number: Array, state: State) -> State:
            return jax.lax.fori_loop(
                jnp.int32(0), steps, functools.partial(step, begin(number)), state
            )

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(epochs), epoch, first)

    def flat(steps: Array, first: State) -> State:
        begun = jax.vmap(begin)(jnp.arange(epochs, dtype=jnp.int32))

        def stride(progress: tuple[Array, State]) -> tuple[Array, State]:
            def masked(offset: Array, state: State) -> State:
                epoch, number = jnp.divmod(progress[0] + offset, jnp.maximum(steps, 1))
                own = jax.tree.map(lambda values: values[jnp.minimum(epoch, epochs - 1)], begun)
                return _select((epoch < epochs) & (steps > 0), step(own, number, state), state)

            return progress[0] + _STEPS_PER_WAIT, _fixed_loop(_STEPS_PER_WAIT, masked, progress[1])

        return iterate_until(lambda p: p[0] >= epochs * steps, stride, (jnp.int32(0), first))[1]

    return per_platform(steps, first, cpu=nested, accelerator=flat)


def try_with_fallback(
    attempt: Callable[[Array], State],
    has_failed: Callable[[State], Array],
    usual: Array,
    fallback: Array,
) -> State:
    """Return `attempt(usual)`, or `attempt(fallback)` if the first result `has_failed`."""

    def in_turn(options: Array) -> State:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, options[0]))
        return jax.lax.while_loop(
            lambda state: (state[0] == 0) | ((state[0] == 1) & has_failed(state[1])),
            lambda state: (state[0] + 1, attempt(options[state[0]])),
            (jnp.int32(0), nothing),
        )[1]

    def together(options: Array) -> State:
        both = jax.vmap(attempt)(options)
        one, two = (jax.tree.map(operator.itemgetter(n), both) for n in range(2))
        return _select(has_failed(one), two, one)

    options = jnp.stack([usual, fallback])
    return per_platform(options, cpu=in_turn, accelerator=together)


def gcd(first: Array, second: Array) -> Array:
    """Return the greatest common divisor of unsigned 32-bit numbers."""

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return _select(pair[1] > 0, (pair[1], pair[0] % jnp.maximum(pair[1], 1)), pair)

    def fixed(*pair: Array) -> Array:
        pair = tuple(jnp.broadcast_arrays(*pair))
        return jax.lax.fori_loop(0, _EUCLID_STEPS, step, pair)[0]

    return per_platform(first, second, cpu=jnp.gcd, accelerator=fixed)
