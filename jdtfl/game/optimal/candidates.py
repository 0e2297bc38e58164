"""The arrangements that a search tries: all of them in a small cell, and some in a large one.

Both kinds of `Candidates` are pytrees that number their arrangements from 0, the default, and have:

    default, search       the default arrangement, and what may change
    fixed_count           how many, from 0 on, are true arrangements that never change
    is_neighbour          which change with the best so far; any others are relaxations
    max_solves            the most solves that a search may take
    including             the same, sure to hold the arrangement of an earlier decision
    at                    the arrangement with some number, for a solve
    to_bound              the same for a bound, and whether it is a mere repeat
    first_bounds          the bounds before any solve, and which are worth computing
    with_implied_bounds   the bounds, with those that follow from others
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from jdtfl.game.arrangement import ORDER_RULES, Search, arrangement_of, rearranged, snake_pairing
from jdtfl.game.cell import CellArrays
from jdtfl.game.feasibility import straggler_causes
from jdtfl.game.optimal.exhaustive import AllArrangements
from jdtfl.game.optimal.neighbours import Neighbours
from jdtfl.game.problem import Problem
from jdtfl.game.result import Status
from jdtfl.numerics.ranking import descending_rank, from_ranked_order

Candidates = AllArrangements | Neighbours

MAX_EXHAUSTIVE = 6
MAX_SEARCHED = 64


def candidates_for(search: Search, cell: CellArrays, problem: Problem) -> Candidates:
    """Return the candidates for a sorted cell and its problem."""
    clients, count = problem.clients, len(cell.gain)
    subchannel = None
    if search.pairing:
        snake = jnp.array(snake_pairing(count, search.subchannels), jnp.int32)
        subchannel = from_ranked_order(snake, descending_rank(cell.gain, cell.selected))
    elif clients.shares_subchannel is not None:
        subchannel = jnp.cumsum(clients.shares_subchannel == 0, dtype=jnp.int32) - 1
    default = arrangement_of(clients, problem.uplink.decoding_rank(clients), subchannel)
    if count <= MAX_EXHAUSTIVE:
        return AllArrangements(default, search)
    rules = ORDER_RULES.values() if search.order else ()
    ranks = (descending_rank(rule(problem), clients.uploading) for rule in rules)
    by_rules = (arrangement_of(clients, rank, subchannel) for rank in ranks)
    return Neighbours((default, *by_rules), search)


def fewest_stragglers(problem: Problem, candidates: Candidates) -> Int[Array, "N"]:
    """Return `straggler_causes` under the first of the fixed candidates that admits the most."""

    def causes_under(number: Scalar) -> Int[Array, "N"]:
        arrangement = candidates.at(number, problem.clients, candidates.default)
        causes = straggler_causes(rearranged(problem, arrangement))
        return from_ranked_order(causes, arrangement.places)

    causes = jax.vmap(causes_under)(jnp.arange(candidates.fixed_count, dtype=jnp.int32))
    return causes[(causes == int(Status.FEASIBLE)).sum(1).argmax()]
