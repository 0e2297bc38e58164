"""Clients that each iterate to an answer, which the next client's iteration depends on."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import batch_last, may_unroll, scan, spread
from jdtfl.numerics.loops import until
from jdtfl.numerics.paths import by_path


class Chain(NamedTuple):
    """How one client iterates. The functions may capture no array.

    Attributes:
        begin: From (state, client, guess, steps taken) to the client's problem and first iterate.
            An iterate has the fields `steps` and `settled`.
        step: From (iterate, problem) to the next iterate. A settled one keeps its answer.
        end: From (state, client, problem, iterate) to the answer.
        hand_on: From (state, client, answer) to the next client's state.
        usual_steps: So many settle nearly every client.
    """

    begin: Callable[[Any, Any, Array, Array], tuple[Any, Any]]
    step: Callable[[Any, Any], Any]
    end: Callable[[Any, Any, Any, Any], Array]
    hand_on: Callable[[Any, Any, Array], Any]
    usual_steps: int


def _in_turn(chain: Chain, first: Any, clients: Any, guesses: Array) -> tuple[Array, Array]:
    def serve(carried: tuple[Any, Array], one: tuple[Any, Array]) -> tuple[tuple, Array]:
        (state, most_steps), (client, guess) = carried, one
        problem, iterate = chain.begin(state, client, guess, jnp.int32(0))
        iterate = until(lambda it: it.settled, lambda it: chain.step(it, problem), iterate)
        answer = chain.end(state, client, problem, iterate)
        most_steps = jnp.maximum(most_steps, iterate.steps)
        return (chain.hand_on(state, client, answer), most_steps), answer

    start = first, jnp.int32(0)
    (_, most_steps), answers = scan(serve, start, (clients, guesses), reverse=True)
    return answers, most_steps


class _Pass(NamedTuple):
    answers: Array
    settled: Array
    most_steps: Array


def _in_passes(
    chain: Chain, is_unrolled: bool, first: Any, clients: Any, guesses: Array
) -> tuple[Array, Array]:
    """Any batch is in the trailing axes, so that a client's answers lie together in memory."""
    batch_axes = guesses.ndim - 1
    _, first, guesses = spread((clients, first, guesses), batch_axes)
    nowhere, no_steps = (jnp.zeros(guesses.shape[1:], dtype) for dtype in (bool, jnp.int32))

    def usual_steps(state: Any, client: Any, guess: Array, taken: Array, is_kept: Array) -> tuple:
        problem, iterate = chain.begin(state, client, guess, taken)
        iterate, _ = scan(
            lambda iterate, _: (chain.step(iterate, problem), None),
            iterate,
            None,
            length=chain.usual_steps,
            unroll=is_unrolled,
        )
        answer = jnp.where(is_kept, guess, chain.end(state, client, problem, iterate))
        return answer, chain.hand_on(state, client, answer), iterate.settled, iterate.steps

    in_every_cell = functools.reduce(lambda f, _: jax.vmap(f), range(batch_axes), usual_steps)

    def one_pass(progress: tuple[_Pass, Array]) -> tuple[_Pass, Array]:
        last, steps_taken = progress

        def serve(carried: tuple[Any, _Pass], one: tuple[Any, Array]) -> tuple[tuple, None]:
            (state, now), (client, place) = carried, one
            given = state, client, now.answers[place], steps_taken, last.settled
            answer, state, settled, steps = in_every_cell(*spread(given, batch_axes))
            # Without the barrier, the steps would be split among several kernels.
            answer, state, settled = jax.lax.optimization_barrier(
                (answer, state, now.settled & settled)
            )
            answers = jax.lax.dynamic_update_index_in_dim(now.answers, answer, place, 0)
            return (state, _Pass(answers, settled, jnp.maximum(now.most_steps, steps))), None

        start = first, _Pass(last.answers, ~nowhere, no_steps)
        places = jnp.arange(len(guesses), dtype=jnp.uint32)
        (_, now), _ = scan(serve, start, (clients, places), reverse=True)
        most_steps = jnp.where(last.settled, last.most_steps, now.most_steps)
        now = _Pass(now.answers, now.settled | last.settled, most_steps)
        return now, steps_taken + chain.usual_steps

    start = _Pass(guesses, nowhere, no_steps), jnp.zeros((1,) * batch_axes, jnp.int32)
    last, _ = until(lambda progress: progress[0].settled.all(), one_pass, start)
    return last.answers, last.most_steps


def settle_clients(chain: Chain, first: Any, clients: Any, guesses: Array) -> tuple[Array, Array]:
    """Return the clients' answers, found from the last to the first, and the most steps of any.

    A CPU stops each client's iteration when it has settled. An accelerator's host would have to
    wait for the device after every step. So there each client takes the usual steps in one kernel,
    and a further pass over the clients starts from the answers so far while any cell needs one.
    """
    in_passes = batch_last(functools.partial(_in_passes, chain, may_unroll(chain.usual_steps)))
    return by_path(
        first, clients, guesses, cpu=functools.partial(_in_turn, chain), accelerator=in_passes
    )
