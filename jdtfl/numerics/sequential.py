"""Iterative solves for clients in sequence, each of which depends on the one before."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.numerics.batching import batch_last, broadcast_batch, may_unroll, scan
from jdtfl.numerics.loops import iterate_until
from jdtfl.numerics.platforms import per_platform


class ClientIteration(NamedTuple):
    """How one client iterates to its answer. The functions may capture no array.

    Attributes:
        begin: From (state, client, guess, steps taken) to the client's problem and first iterate.
            An iterate has the fields `steps` and `converged`.
        step: From (iterate, problem) to the next iterate. A converged one keeps its answer.
        answer_of: From (state, client, problem, iterate) to the answer.
        next_state: From (state, client, answer) to the state that the next client starts from.
        usual_steps: The number of steps after which nearly every client has converged.
    """

    begin: Callable[[Any, Any, Array, Array], tuple[Any, Any]]
    step: Callable[[Any, Any], Any]
    answer_of: Callable[[Any, Any, Any, Any], Array]
    next_state: Callable[[Any, Any, Array], Any]
    usual_steps: int


def _in_turn(
    iteration: ClientIteration, first: Any, clients: Any, guesses: Array
) -> tuple[Array, Array]:
    """Iterate each client until it converges, and then go on to the next."""

    def solve_client(carried: tuple[Any, Array], one: tuple[Any, Array]) -> tuple[tuple, Array]:
        (state, max_steps), (client, guess) = carried, one
        problem, iterate = iteration.begin(state, client, guess, jnp.int32(0))
        iterate = iterate_until(
            lambda it: it.converged, lambda it: iteration.step(it, problem), iterate
        )
        answer = iteration.answer_of(state, client, problem, iterate)
        max_steps = jnp.maximum(max_steps, iterate.steps)
        return (iteration.next_state(state, client, answer), max_steps), answer

    start = first, jnp.int32(0)
    (_, max_steps), answers = scan(solve_client, start, (clients, guesses), reverse=True)
    return answers, max_steps


class _Progress(NamedTuple):
    answers: Array
    converged: Array
    max_steps: Array


def _in_passes(
    iteration: ClientIteration, is_unrolled: bool, first: Any, clients: Any, guesses: Array
) -> tuple[Array, Array]:
    """Give each client the usual steps, and repeat the pass while any cell has not converged.

    Any batch is in the trailing axes, so that a client's answers lie together in memory.
    """
    batch_axes = guesses.ndim - 1
    _, first, guesses = broadcast_batch((clients, first, guesses), batch_axes)
    none_converged, no_steps = (jnp.zeros(guesses.shape[1:], dtype) for dtype in (bool, jnp.int32))

    def usual_steps(state: Any, client: Any, guess: Array, taken: Array, is_kept: Array) -> tuple:
        problem, iterate = iteration.begin(state, client, guess, taken)
        iterate, _ = scan(
            lambda iterate, _: (iteration.step(iterate, problem), None),
            iterate,
            None,
            length=iteration.usual_steps,
            unroll=is_unrolled,
        )
        answer = jnp.where(is_kept, guess, iteration.answer_of(state, client, problem, iterate))
        return answer, iteration.next_state(state, client, answer), iterate.converged, iterate.steps

    in_every_cell = functools.reduce(lambda f, _: jax.vmap(f), range(batch_axes), usual_steps)

    def one_pass(progress: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        last, steps_taken = progress

        def solve_client(
            carried: tuple[Any, _Progress], one: tuple[Any, Array]
        ) -> tuple[tuple, None]:
            (state, now), (client, place) = carried, one
            given = state, client, now.answers[place], steps_taken, last.converged
            answer, state, converged, steps = in_every_cell(*broadcast_batch(given, batch_axes))
            # Without the barrier, the steps would be split among several kernels.
            answer, state, converged = jax.lax.optimization_barrier(
                (answer, state, now.converged & converged)
            )
            answers = jax.lax.dynamic_update_index_in_dim(now.answers, answer, place, 0)
            return (state, _Progress(answers, converged, jnp.maximum(now.max_steps, steps))), None

        start = first, _Progress(last.answers, ~none_converged, no_steps)
        places = jnp.arange(len(guesses), dtype=jnp.uint32)
        (_, now), _ = scan(solve_client, start, (clients, places), reverse=True)
        max_steps = jnp.where(last.converged, last.max_steps, now.max_steps)
        now = _Progress(now.answers, now.converged | last.converged, max_steps)
        return now, steps_taken + iteration.usual_steps

    start = (
        _Progress(guesses, none_converged, no_steps),
        jnp.zeros((1,) * batch_axes, jnp.int32),
    )
    last, _ = iterate_until(lambda progress: progress[0].converged.all(), one_pass, start)
    return last.answers, last.max_steps


def solve_sequentially(
    iteration: ClientIteration, first: Any, clients: Any, guesses: Array
) -> tuple[Array, Array]:
    """Return the clients' answers, found from the last to the first, and the most steps of any.

    A CPU stops each client's iteration when it has converged. An accelerator's host would have to
    wait for the device after every step. So there each client takes the usual steps in one kernel,
    and a further pass starts from the answers so far while any cell needs one.

    Args:
        iteration: How one client iterates.
        first: The state that the last client starts from.
        clients: A pytree of arrays, with the clients along their first axis.
        guesses: The value that each client's iteration starts from.
    """
    in_passes = batch_last(
        functools.partial(_in_passes, iteration, may_unroll(iteration.usual_steps))
    )
    return per_platform(
        first, clients, guesses, cpu=functools.partial(_in_turn, iteration), accelerator=in_passes
    )
