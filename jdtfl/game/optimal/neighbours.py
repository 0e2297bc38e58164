"""The simple rules and the neighbours of an arrangement, as candidates for a local search."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.arrangement import Arrangement, Search, arrangement_of
from jdtfl.game.clients import Clients
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision

# A move takes a client at most this many places ahead or back in the decoding order, or swaps it
# with one that is at most this far away in the sorted cell. Further moves gain next to nothing.
_REACH = 3
_MAX_SOLVES_PER_CLIENT = 5


class _Move(NamedTuple):
    """A step from one arrangement to a neighbour. The defaults change nothing.

    Attributes:
        origin, target: The client at the place `origin` of the decoding order goes to `target`.
        client: The client that changes its sub-channel.
        partner: The client that it swaps with, if any.
        offset: How many sub-channels it moves on otherwise, from the last back to the first.
    """

    origin: Any = 0
    target: Any = 0
    client: Any = -1
    partner: Any = -1
    offset: Any = 0


@functools.cache
def _moves(clients: int, search: Search) -> np.ndarray:
    """Return all moves, as rows of the fields of `_Move`."""
    moves, everyone = [], range(clients)
    if search.order:
        # To go back by one place is to let the next client go ahead by one.
        moves += [
            _Move(origin, target)
            for origin, target in itertools.permutations(everyone, 2)
            if 0 < origin - target <= _REACH or 1 < target - origin <= _REACH
        ]
    if search.pairing:
        offsets = range(1, min(search.subchannels, clients))
        moves += [_Move(client=n, offset=offset) for n in everyone for offset in offsets]
        pairs = itertools.combinations(everyone, 2)
        moves += [_Move(client=n, partner=m) for n, m in pairs if m - n <= _REACH]
    return np.array(moves, np.int32)


def _entry(values: Int[Array, "N"], is_chosen: Bool[Array, "N"]) -> Scalar:
    return jnp.where(is_chosen, values, 0).sum(dtype=values.dtype)


def _moved(centre: Arrangement, clients: Clients, move: _Move, search: Search) -> Arrangement:
    """Return an arrangement after one move."""
    rank, subchannel, places = centre
    if search.order:
        origin, target = (_entry(rank, places == place) for place in (move.origin, move.target))
        shift = ((target <= rank) & (rank < origin)).astype(rank.dtype)
        shift -= ((origin < rank) & (rank <= target)).astype(rank.dtype)
        rank = jnp.where(rank == origin, target, rank + shift)
    if search.pairing:
        assert subchannel is not None
        numbers = jnp.arange(len(rank), dtype=rank.dtype)
        is_client, is_partner = numbers == move.client, numbers == move.partner
        left = _entry(subchannel, is_client)
        further = (left + move.offset) % min(search.subchannels, len(rank))
        taken = jnp.where(move.partner < 0, further, _entry(subchannel, is_partner))
        subchannel = jnp.where(is_client, taken, jnp.where(is_partner, left, subchannel))
    return arrangement_of(clients, rank, subchannel)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Neighbours:
    """The starts of one cell, and then its moves. See `Candidates` for what the methods do.

    Attributes:
        starts: The arrangements of the simple rules, from the default on.
        search: What may change.
    """

    starts: tuple[Arrangement, ...]
    search: Search = dataclasses.field(metadata={"static": True})

    @property
    def _moves(self) -> np.ndarray:
        return _moves(self.default.rank.shape[-1], self.search)

    def __len__(self) -> int:
        return self.fixed_count + len(self._moves)

    @property
    def fixed_count(self) -> int:
        """The number of starts."""
        return len(self.starts)

    @property
    def is_neighbour(self) -> np.ndarray:
        """All but the starts are."""
        return np.arange(len(self)) >= self.fixed_count

    @property
    def max_solves(self) -> int:
        """A few for each client."""
        return _MAX_SOLVES_PER_CLIENT * self.default.rank.shape[-1]

    @property
    def default(self) -> Arrangement:
        """The first start."""
        return self.starts[0]

    def including(self, found: Decision, is_found: Scalar) -> "Neighbours":
        """Start from what was `found`, if it was, since a second search might not reach it."""
        assert found.decoding_rank is not None
        default = self.default
        first = Arrangement(
            rank=found.decoding_rank if self.search.order else default.rank,
            subchannel=found.subchannel if self.search.pairing else default.subchannel,
            places=found.decoding_rank,
        )
        first = jax.tree.map(functools.partial(jnp.where, is_found), first, default)
        return dataclasses.replace(self, starts=(first, *self.starts[1:]))

    def at(self, number: Scalar, clients: Clients, best: Arrangement) -> Arrangement:
        """Return a start, or a neighbour of the `best` arrangement so far."""
        move = _Move(*jnp.asarray(self._moves)[jnp.maximum(number - self.fixed_count, 0)])
        select = functools.partial(jax.lax.select_n, jnp.minimum(number, self.fixed_count))
        return jax.tree.map(select, *self.starts, _moved(best, clients, move, self.search))

    def to_bound(
        self, number: Scalar, problem: Problem, best: Arrangement
    ) -> tuple[Arrangement, Scalar]:
        """Return what `at` does, and whether that only repeats the `best`."""
        clients = problem.clients
        found = self.at(number, clients, best)
        is_same = found.places == best.places
        if self.search.pairing:
            is_same &= ~clients.uploading | (found.subchannel == best.subchannel)
        return found, is_same.all()

    def first_bounds(self, problem: Problem) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
        """Return 0 for all candidates, and that all are worth bounding."""
        return jnp.zeros(len(self), problem.deadline_s.dtype), jnp.ones(len(self), bool)

    def with_implied_bounds(
        self, bounds: Float[Array, " rows"], threshold: Scalar
    ) -> Float[Array, " rows"]:
        """Return the bounds as they are, since none implies another."""
        return bounds
