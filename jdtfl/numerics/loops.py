"""Loops whose length depends on the data, in each platform's way.

An accelerator's host must wait for the device before every trip of such a loop, and nothing is
fused across its ends. So there, work that may not be needed is done anyway, and masked.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import along_clients, max_clients
from jdtfl.numerics.paths import by_path
from jdtfl.numerics.programs import lifted

State = TypeVar("State")

# Euclid's algorithm takes no more steps than this on 32-bit numbers.
_EUCLID_STEPS = 48


def _select(condition: Array, one: State, other: State) -> State:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)


def only_if(needed: Array, compute: Callable[[Any], State], operand: Any, default: State) -> State:
    """`compute(operand)` if `needed`, else `default`. Not differentiable.

    Unlike with `lax.cond`, a vmapped batch on a CPU pays only if one of its cells needs it.
    `compute` may capture no array.
    """

    def skipping(needed: Array, operand: Any, default: State) -> State:
        def body(state: tuple[Array, State]) -> tuple[Array, State]:
            # Without the barrier XLA hoists the work out of the loop, and always does it.
            pinned, _ = jax.lax.optimization_barrier((operand, state))
            return jnp.array(False), compute(pinned)

        return jax.lax.while_loop(lambda state: state[0], body, (needed, default))[1]

    def masking(needed: Array, operand: Any, default: State) -> State:
        return _select(needed, compute(operand), default)

    operand = jax.lax.stop_gradient(operand)
    return by_path(needed, operand, default, cpu=skipping, accelerator=masking)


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


def in_strides(
    settled: Callable[[State], Array], step: Callable[[State], State], first: State, stride: int
) -> State:
    """`until`, with so many steps between waits."""
    return until(settled, lambda state: _fixed(stride, lambda _, s: step(s), state), first)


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
    """Repeat a cheap `step` while `going`, which may capture no array."""

    def stopping(step: Any, first: State) -> State:
        return jax.lax.while_loop(
            lambda state: going(state[0]) & (state[1] < trips),
            lambda state: (step(state[0]), state[1] + 1),
            (first, jnp.int32(0)),
        )[0]

    def masking(step: Any, first: State) -> State:
        return _fixed(trips, lambda _, state: _select(going(state), step(state), state), first)

    return by_path(lifted(step, first), first, cpu=stopping, accelerator=masking)


class Start(NamedTuple):
    """Where a client's iteration starts, and how it goes on."""

    guess: Array
    steps_taken: Array | int  # to get there
    until: Callable[..., Any]


class Chain(NamedTuple):
    """Clients that each iterate to a positive answer. Neither function may capture an array."""

    # (shared, state, client, start) → answer, steps. It calls `start.until` once.
    answer: Callable[[Any, Any, Any, Start], tuple[Array, Array]]
    hand_on: Callable[[Any, Any, Any, Array], Any]  # (shared, state, client, answer) → state
    usual_steps: int


def _in_turn(chain: Chain, shared: Any, first: Any, clients: Any, guesses: Array) -> Any:
    def serve(carried: tuple[Any, Array], one: tuple[Any, Array]) -> tuple[tuple, Array]:
        (state, most), (client, guess) = carried, one
        answer, steps = chain.answer(shared, state, client, Start(guess, 0, until))
        return (chain.hand_on(shared, state, client, answer), jnp.maximum(most, steps)), answer

    (_, most), answers = along_clients(serve, (first, jnp.int32(0)), (clients, guesses), True)
    return answers, most


def _in_passes(chain: Chain, shared: Any, first: Any, clients: Any, guesses: Array) -> Any:
    def one_pass(last: tuple[Array, ...]) -> tuple[Array, ...]:
        done, steps_taken, guesses, most_before = last

        def serve(carried: tuple[Any, Array], one: tuple[Any, Array]) -> tuple[tuple, Array]:
            (state, most), (client, guess), flags = carried, one, []

            def usual(settled: Any, step: Any, iterate: Any) -> Any:
                iterate = jax.lax.fori_loop(0, chain.usual_steps, lambda _, i: step(i), iterate)
                flags.append(settled(iterate))
                return iterate

            answer, steps = chain.answer(
                shared, state, client, Start(abs(guess), steps_taken, usual)
            )
            # The sign says "not settled". With one result, all the steps fuse into one kernel.
            signed = jnp.where(done, guess, jnp.where(flags[0], answer, -answer))
            state = chain.hand_on(shared, state, client, abs(signed))
            signed, state = jax.lax.optimization_barrier((signed, state))
            return (state, jnp.maximum(most, steps)), signed

        (_, most), answers = along_clients(serve, (first, jnp.int32(0)), (clients, guesses), True)
        most = jnp.where(done, most_before, most)
        return ~max_clients(answers < 0), steps_taken + chain.usual_steps, answers, most

    start: tuple[Array, ...] = (jnp.array(False), jnp.int32(0), guesses, jnp.int32(0))
    return until(operator.itemgetter(0), one_pass, start)[2:]


def settle_clients(
    chain: Chain, shared: Any, first: Any, clients: Any, guesses: Array
) -> tuple[Array, Array]:
    """From the last client to the first: their answers, and the most steps that one took.

    An accelerator takes the usual steps for every client without a wait. Where that does not
    settle a cell, it passes over the clients again, from the answers so far.
    """
    cpu, accelerator = (functools.partial(way, chain) for way in (_in_turn, _in_passes))
    return by_path(shared, first, clients, guesses, cpu=cpu, accelerator=accelerator)


class Expected(NamedTuple):
    """A guess at a count that only the device knows. A wrong one costs time, and nothing else."""

    usual: int
    most: int


def in_epochs(
    epochs: int,
    begin: Callable[[Array], Any],
    step: Callable[[Any, Array, State], State],
    steps: Array,
    expected: Expected,
    first: State,
) -> State:
    """In each epoch, `step(begin(epoch), number, state)` for as many `steps`.

    An accelerator takes the usual steps of all epochs without a wait, and the rest in one stride.
    """

    def nested(begin: Any, step: Any, steps: Array, first: State) -> State:
        def epoch(number: Array, state: State) -> State:
            return jax.lax.fori_loop(
                jnp.int32(0), steps, functools.partial(step, begin(number)), state
            )

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(epochs), epoch, first)

    def flat(begin: Any, step: Any, steps: Array, first: State) -> State:
        begun = jax.vmap(begin)(jnp.arange(epochs, dtype=jnp.int32))

        def stride(length: int, progress: tuple[Array, State]) -> tuple[Array, State]:
            def masked(offset: Array, state: State) -> State:
                epoch, number = jnp.divmod(progress[0] + offset, jnp.maximum(steps, 1))
                own = jax.tree.map(lambda values: values[jnp.minimum(epoch, epochs - 1)], begun)
                return _select((epoch < epochs) & (steps > 0), step(own, number, state), state)

            return progress[0] + length, _fixed(length, masked, progress[1])

        rest = epochs * max(expected.most - expected.usual, expected.usual // 8, 1)
        progress = stride(epochs * expected.usual, (jnp.int32(0), first))
        return until(lambda p: p[0] >= epochs * steps, functools.partial(stride, rest), progress)[1]

    like = jax.eval_shape(begin, jnp.int32(0))
    functions = lifted(begin, jnp.int32(0)), lifted(step, like, jnp.int32(0), first)
    return by_path(*functions, steps, first, cpu=nested, accelerator=flat)


def first_accepted(
    attempt: Callable[[Array], State], refused: Callable[[State], Array], usual: Array, other: Array
) -> State:
    """`attempt(usual)`, or `attempt(other)` if that is `refused`, which may capture no array."""

    def in_turn(attempt: Any, options: Array) -> State:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, options[0]))
        return jax.lax.while_loop(
            lambda state: (state[0] == 0) | ((state[0] == 1) & refused(state[1])),
            lambda state: (state[0] + 1, attempt(options[state[0]])),
            (jnp.int32(0), nothing),
        )[1]

    def together(attempt: Any, options: Array) -> State:
        both = jax.vmap(attempt)(options)
        one, two = (jax.tree.map(operator.itemgetter(n), both) for n in range(2))
        return _select(refused(one), two, one)

    options = jnp.stack([usual, other])
    return by_path(lifted(attempt, options[0]), options, cpu=in_turn, accelerator=together)


def gcd(first: Array, second: Array) -> Array:
    """Of unsigned 32-bit numbers."""

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return _select(pair[1] > 0, (pair[1], pair[0] % jnp.maximum(pair[1], 1)), pair)

    def fixed(*pair: Array) -> Array:
        pair = tuple(jnp.broadcast_arrays(*pair))
        return jax.lax.fori_loop(0, _EUCLID_STEPS, step, pair, unroll=12)[0]

    return by_path(first, second, cpu=jnp.gcd, accelerator=fixed)
