"""The search for the best decoding order and pairing, by branch and bound.

It solves the default arrangement, bounds the other candidates from that solution, and solves the
one with the lowest bound, until no bound lies below the best objective. In a large cell the
candidates are the neighbours of the best so far, which makes this a local search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.arrangement import Arrangement, rearranged
from jdtfl.game.optimal.candidates import Candidates
from jdtfl.game.optimal.interior import GAP_TOLERANCES
from jdtfl.game.optimal.order_bound import lower_bound
from jdtfl.game.optimal.relaxations import may_be_feasible, without_interference
from jdtfl.game.optimal.upload_bound import Reference
from jdtfl.game.problem import Problem
from jdtfl.game.result import Status, first_status
from jdtfl.numerics.batching import without_unrolling
from jdtfl.numerics.ranking import from_ranked_order, to_ranked_order
from jdtfl.numerics.work_queue import FINISHED, Step, run_steps

_SOLVE, _BOUND = range(2)
_BOUNDS_AT_ONCE = 16
# Bounding this many open candidates anew takes about as long as solving them.
_FEW_OPEN = 2


class Solved(NamedTuple):
    """The optimum under one arrangement.

    Attributes:
        solution: Whatever the solver needs to state it again.
        status, iterations, gap: As in its `Solution`.
        objective: Its objective.
    """

    solution: Any
    status: Scalar
    iterations: Scalar
    gap: Scalar
    objective: Scalar


class _State(NamedTuple):
    """The state of the search in one cell.

    Attributes:
        arrangement, best: The best arrangement so far and its optimum, or the default if none is
            feasible. The status and the iterations are those of the whole search.
        reference: What the bounds take from the latest optimum.
        bounds: A lower bound for each candidate, or inf once it needs no solve.
        is_stale: Which candidates have yet to be bounded from that optimum.
        solved_bound: The lowest bound of the candidates that were solved.
        solves: The number of those.
    """

    arrangement: Arrangement
    best: Solved
    reference: Reference
    bounds: Float[Array, " rows"]
    is_stale: Bool[Array, " rows"]
    solved_bound: Scalar
    solves: Scalar

    @property
    def threshold(self) -> Scalar:
        """The objective that beats the best by the solver's tolerance."""
        return self.best.objective * (1 - GAP_TOLERANCES[self.bounds.dtype.name].aim)

    @property
    def is_open(self) -> Bool[Array, " rows"]:
        """Which candidates may lie below the threshold."""
        return self.bounds < self.threshold


_Data = tuple[Problem, Candidates, Any]
_Solve = Callable[[Problem, Any], tuple[Solved, Reference]]


def _is_fixed(candidates: Candidates) -> np.ndarray:
    return np.arange(len(candidates)) < candidates.fixed_count


def _is_solvable(candidates: Candidates) -> np.ndarray:
    """Return which candidates are true arrangements, and no relaxations."""
    return _is_fixed(candidates) | candidates.is_neighbour


def _next_step(is_solvable: np.ndarray, max_solves: int, state: _State) -> Scalar:
    needs_solve = (state.is_open & is_solvable).any() & (state.solves < max_solves)
    needs_bounds = (state.is_open & state.is_stale).any() & (state.solves > 0)
    return first_status((~needs_solve, FINISHED), (needs_bounds, _BOUND), (True, _SOLVE))


def _with_neighbours_reopened(candidates: Candidates, state: _State) -> Float[Array, " rows"]:
    """Return the bounds, with those of stale neighbours void once nothing else is open.

    A move that did not help an earlier arrangement seldom helps the next, so it waits until then.
    """
    is_void = ~state.is_open.any() & state.is_stale & candidates.is_neighbour
    return jnp.where(is_void, 0, state.bounds)


def _solve_next(solve: _Solve, data: _Data, state: _State) -> dict[str, Any]:
    """Solve the open candidate with the lowest bound. The fixed ones go before any neighbours."""
    problem, candidates, more = data
    is_fixed, is_solvable = _is_fixed(candidates), _is_solvable(candidates)
    is_next = is_fixed | (is_solvable & ~(state.is_open & is_fixed).any())
    number = jnp.where(is_next, state.bounds, jnp.inf).argmin().astype(jnp.int32)
    arrangement = candidates.at(number, problem.clients, state.arrangement)
    (new, reference), old = solve(rearranged(problem, arrangement), more), state.best
    reference = reference.reordered(lambda values: from_ranked_order(values, arrangement.places))

    is_feasible = new.status == int(Status.FEASIBLE)
    new = new._replace(
        objective=jnp.where(is_feasible, new.objective, jnp.inf),
        gap=jnp.where(is_feasible, new.gap, 0),
    )
    # A tie keeps the earlier arrangement, so that rounding does not decide the order.
    is_first = state.solves == 0
    is_better = ~is_first & (new.objective < old.objective - old.gap)
    arrangement, best = jax.tree.map(
        functools.partial(jnp.where, is_first | is_better),
        (arrangement, new),
        (state.arrangement, old),
    )
    # Of several reasons for a failure, the highest says most: it came closest, or proves least.
    status = jnp.where(
        best.objective < jnp.inf, int(Status.FEASIBLE), jnp.maximum(old.status, new.status)
    )
    is_unknown = new.status == int(Status.NOT_CONVERGED)
    bound = jnp.where(is_unknown, state.bounds[number], new.objective - new.gap)
    bounds = jnp.where(jnp.arange(len(candidates)) == number, jnp.inf, state.bounds)
    is_open = (bounds < state.threshold) & is_solvable
    is_new = is_better & candidates.is_neighbour  # A better arrangement has other neighbours.
    is_stale = state.is_stale | is_new | (is_open & is_feasible & (is_open.sum() > _FEW_OPEN))
    changes = {
        "reference": jax.tree.map(
            functools.partial(jnp.where, is_first | is_feasible), reference, state.reference
        ),
        "arrangement": arrangement,
        "best": best._replace(status=status, iterations=old.iterations + new.iterations),
        "bounds": jnp.where(is_new & is_open, 0, bounds),
        "is_stale": is_stale,
        "solved_bound": jnp.minimum(state.solved_bound, bound),
        "solves": state.solves + 1,
    }
    return changes | {"bounds": _with_neighbours_reopened(candidates, state._replace(**changes))}


@without_unrolling()  # That takes a fifth off an accelerator's time to compile the search.
def _bound_some(data: _Data, state: _State) -> dict[str, Any]:
    """Bound a few stale candidates, from the last on, since any relaxations stand there."""
    problem, candidates, _ = data

    def bound(number: Scalar) -> Scalar:
        arrangement, is_repeat = candidates.to_bound(number, problem, state.arrangement)
        places = arrangement.places
        reference = state.reference.reordered(lambda values: to_ranked_order(values, places))
        return jnp.where(
            is_repeat, jnp.inf, lower_bound(rearranged(problem, arrangement), reference)
        )

    wanted = (state.is_open & state.is_stale)[::-1].astype(jnp.float32)
    is_wanted, from_last = jax.lax.top_k(wanted, min(_BOUNDS_AT_ONCE, len(candidates)))
    numbers = len(candidates) - 1 - from_last
    bounds = state.bounds.at[numbers].max(jnp.where(is_wanted > 0, jax.vmap(bound)(numbers), 0))
    state = state._replace(
        bounds=candidates.with_implied_bounds(bounds, state.threshold),
        is_stale=state.is_stale.at[numbers].min(is_wanted == 0),
    )
    return {"bounds": _with_neighbours_reopened(candidates, state), "is_stale": state.is_stale}


def best_arrangement(
    solve: _Solve, problem: Problem, candidates: Candidates, more: Any, is_needed: Any
) -> tuple[Arrangement, Solved]:
    """Return the best arrangement and its optimum, with a gap that holds over all arrangements.

    Args:
        solve: A function of a rearranged problem and of `more`. It may not capture arrays.
        problem: The problem, whose weights are those of the solver's objective.
        candidates: The arrangements to try.
        more: Further arrays for `solve`.
        is_needed: If this is false, nothing is solved, and the result has no meaning.
    """
    default = candidates.default
    solve = jax.jit(solve)  # This keeps it from being traced twice.
    blank, reference = jax.tree.map(
        jnp.zeros_like, solve.eval_shape(rearranged(problem, default), more)
    )
    infinity = jnp.full_like(problem.deadline_s, jnp.inf)
    bounds, is_stale = candidates.first_bounds(problem)
    # An exhaustive search settles feasibility itself, and is spared the time to compile this test.
    is_local = bool(candidates.is_neighbour.any())
    may_exist = may_be_feasible(problem, candidates.search, default) if is_local else True
    # The default is solved even if nothing can serve the cell, since it names the cause.
    is_wanted = is_needed & (may_exist | (np.arange(len(candidates)) == 0))
    first = _State(
        default,
        blank._replace(objective=infinity),
        reference,
        bounds=jnp.where(is_wanted, bounds, infinity),
        is_stale=is_stale & may_exist,
        solved_bound=infinity,
        solves=jnp.int32(0),
    )
    last = run_steps(
        (Step(functools.partial(_solve_next, solve)), Step(_bound_some, _BOUNDS_AT_ONCE)),
        functools.partial(_next_step, _is_solvable(candidates), candidates.max_solves),
        (problem, candidates, more),
        first,
    )
    best = last.best
    if is_local:  # Most arrangements were not tried, so only a relaxation bounds them.
        bound = lower_bound(without_interference(problem), last.reference)
    else:
        bound = jnp.minimum(last.solved_bound, last.bounds[: candidates.fixed_count].min())
    has_failed = (best.status == int(Status.RADIO)) | (best.status == int(Status.SERVER))
    return last.arrangement, best._replace(
        status=jnp.where(has_failed & may_exist & is_local, int(Status.NOT_FOUND), best.status),
        gap=jnp.maximum(best.objective - bound, best.gap),
    )
