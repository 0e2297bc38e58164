"""Loops whose length depends on the data, in each platform's way.

An accelerator's host must wait for the device before every trip of such a loop, and nothing is
fused across its ends. So there, work that may not be needed is done anyway, and masked.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import varying_alike
from jdtfl.numerics.paths import by_path

State = TypeVar("State")

# Euclid's algorithm takes no more steps than this on 32-bit numbers.
_EUCLID_STEPS = 48
_FOLDS = 32
# Steps of training between two waits. Each is some sixteen launches, beside which a wait is short.
_STRIDE = 16


def _select(condition: Array, one: State, other: State) -> State:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)


def _all(flags: Array) -> Array:
    """A CPU would take one flag at a time, so it first folds them onto one another."""

    def folded(flags: Array) -> Array:
        size = len(flags) // _FOLDS
        starts = (*range(0, len(flags) - size, size), len(flags) - size)
        return functools.reduce(operator.and_, (flags[at : at + size] for at in starts)).all()

    if flags.ndim > 1 or not isinstance(flags.size, int) or flags.size < _FOLDS**2:
        return flags.all()
    return by_path(flags, cpu=folded, accelerator=jnp.all)


@jax.custom_batching.custom_vmap
def _everywhere(flag: Array) -> Array:
    """Return `flag`, or under `vmap` whether it holds for every cell of the batch."""
    return flag


@_everywhere.def_vmap
def _everywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _everywhere(_all(flags)), False


def until(settled: Callable[[State], Array], step: Callable[[State], State], first: State) -> State:
    """Repeat `step`, which must keep a settled state's results.

    A batch goes on together, and so skips the masking that `vmap` adds to all of a loop's state.
    """
    return jax.lax.while_loop(
        lambda state: ~_everywhere(settled(state)), step, varying_alike(first)
    )


def only_if(needed: Array, compute: Callable[[Any], State], operand: Any, default: State) -> State:
    """Return `compute(operand)` if `needed`, and else `default`. It has no derivative.

    Unlike with `lax.cond`, a vmapped batch on a CPU pays only if one of its cells needs it.
    """

    def masking(needed: Array, operand: Any) -> State:
        return _select(needed, compute(operand), default)

    def skipping(needed: Array, operand: Any) -> State:
        return jax.lax.cond(_everywhere(~needed), lambda *_: default, masking, needed, operand)

    needed, default = varying_alike((needed, default))
    return by_path(needed, jax.lax.stop_gradient(operand), cpu=skipping, accelerator=masking)


def _fixed(trips: int, step: Callable[[Array, State], State], first: State) -> State:
    """A loop that stays one, and needs no wait."""
    return jax.lax.scan(
        lambda state, number: (step(number, state), None),
        first,
        jnp.arange(trips, dtype=jnp.int32),
    )[0]


def at_most(
    trips: int, going: Callable[[State], Array], step: Callable[[State], State], first: State
) -> State:
    """Repeat a cheap `step` while `going`, but no more than so many `trips`."""

    def stopping(first: State) -> State:
        return jax.lax.while_loop(
            lambda state: going(state[0]) & (state[1] < trips),
            lambda state: (step(state[0]), state[1] + 1),
            (first, jnp.int32(0)),
        )[0]

    def masking(first: State) -> State:
        return _fixed(trips, lambda _, state: _select(going(state), step(state), state), first)

    return by_path(first, cpu=stopping, accelerator=masking)


def in_epochs(
    epochs: int,
    begin: Callable[[Array], Any],
    step: Callable[[Any, Array, State], State],
    steps: Array,
    first: State,
) -> State:
    """In each epoch, `step(begin(epoch), number, state)` for as many `steps`.

    An accelerator takes several steps between two waits, and masks those that are to spare.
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

            return progress[0] + _STRIDE, _fixed(_STRIDE, masked, progress[1])

        return until(lambda p: p[0] >= epochs * steps, stride, (jnp.int32(0), first))[1]

    return by_path(steps, first, cpu=nested, accelerator=flat)


def first_accepted(
    attempt: Callable[[Array], State], refused: Callable[[State], Array], usual: Array, other: Array
) -> State:
    """Return `attempt(usual)`, or `attempt(other)` if that is `refused`."""

    def in_turn(options: Array) -> State:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, options[0]))
        return jax.lax.while_loop(
            lambda state: (state[0] == 0) | ((state[0] == 1) & refused(state[1])),
            lambda state: (state[0] + 1, attempt(options[state[0]])),
            (jnp.int32(0), nothing),
        )[1]

    def together(options: Array) -> State:
        both = jax.vmap(attempt)(options)
        one, two = (jax.tree.map(operator.itemgetter(n), both) for n in range(2))
        return _select(refused(one), two, one)

    options = jnp.stack([usual, other])
    return by_path(options, cpu=in_turn, accelerator=together)


def gcd(first: Array, second: Array) -> Array:
    """Of unsigned 32-bit numbers."""

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return _select(pair[1] > 0, (pair[1], pair[0] % jnp.maximum(pair[1], 1)), pair)

    def fixed(*pair: Array) -> Array:
        pair = tuple(jnp.broadcast_arrays(*pair))
        return jax.lax.fori_loop(0, _EUCLID_STEPS, step, pair)[0]

    return by_path(first, second, cpu=jnp.gcd, accelerator=fixed)
