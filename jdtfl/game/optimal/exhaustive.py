"""All arrangements of a small cell, as candidates for the search.

They are the rows of a table, in which the clients are numbered in their default order. Further rows
hold a relaxation for each inversion, in which a client is decoded before one with a lower number:
those two share a sub-channel, and every other client is alone on one. That only removes
interference, so one bound on it holds for all arrangements with this inversion.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.arrangement import Arrangement, Search, arrangement_of, snake_pairing
from jdtfl.game.clients import Clients
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision
from jdtfl.numerics.matrices import matmul
from jdtfl.numerics.ranking import from_ranked_order, to_ranked_order


class _Table(NamedTuple):
    """The arrangements, and after them the relaxations.

    Attributes:
        rank, subchannel: A row for each.
        inversions: The lower and the higher number of the two clients in each relaxation.
        has_inversion: For each relaxation, 1 in the rows that it holds for.
    """

    rank: Int[Array | np.ndarray, "rows clients"]
    subchannel: Int[Array | np.ndarray, "rows clients"]
    inversions: Int[Array | np.ndarray, "2 pairs"]
    has_inversion: Float[Array | np.ndarray, "pairs rows"]


def _pairings(clients: int, groups: int) -> Iterator[tuple[int, ...]]:
    """Yield each division of the clients into exactly this many groups, the default's first.

    No sub-channel is left empty, since a client that moves onto it only removes interference.
    """
    default = tuple(snake_pairing(clients, groups))
    yield default
    for labels in itertools.product(range(groups), repeat=clients):
        is_numbered_in_order = list(dict.fromkeys(labels)) == list(range(groups))
        if is_numbered_in_order and labels != default:
            yield labels


@functools.cache
def _table(clients: int, search: Search) -> _Table:
    groups, everyone = min(search.subchannels, clients) if search.pairing else 1, range(clients)
    rows = []
    for labels in _pairings(clients, groups):
        members = [[n for n in everyone if labels[n] == group] for group in range(groups)]
        orders = (itertools.permutations(own) if search.order else [own] for own in members)
        for chosen in itertools.product(*orders):
            rows.append((np.argsort(list(itertools.chain(*chosen))), labels))
    pairs = list(itertools.combinations(everyone, 2))
    # The search bounds the last rows first, and those near the default are the hardest to rule out.
    rows[1:] = sorted(rows[1:], key=lambda row: -sum(row[0][b] < row[0][a] for a, b in pairs))
    for low, high in pairs:
        rank = np.argsort([high, low, *(n for n in everyone if n not in (low, high))])
        rows.append((rank, tuple(np.maximum(rank - 1, 0))))
    rank, subchannel = np.array(rows, np.int32).swapaxes(0, 1)
    lows, highs = inversions = np.array(pairs, np.int32).reshape(-1, 2).T
    has_inversion = (rank[:, highs] < rank[:, lows]) & (subchannel[:, highs] == subchannel[:, lows])
    return _Table(rank, subchannel, inversions, has_inversion.T.astype(np.float32))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AllArrangements:
    """The rows of the table for one cell. See `Candidates` for what the methods do.

    Attributes:
        default: The arrangement of row 0.
        search: What may change.
    """

    default: Arrangement
    search: Search = dataclasses.field(metadata={"static": True})

    @property
    def _table(self) -> _Table:
        return _table(self.default.rank.shape[-1], self.search)

    def __len__(self) -> int:
        return len(self._table.rank)

    @property
    def fixed_count(self) -> int:
        """The number of true arrangements, which come before the relaxations."""
        return len(self) - len(self._table.has_inversion)

    @property
    def is_neighbour(self) -> np.ndarray:
        """No row is."""
        return np.zeros(len(self), bool)

    @property
    def max_solves(self) -> int:
        """One for each arrangement."""
        return self.fixed_count

    def including(self, found: Decision, is_found: Scalar) -> "AllArrangements":
        """Return the same, since the table holds every arrangement."""
        return self

    def _numbers(self, clients: Clients) -> Int[Array, "N"]:
        """Return each client's number in the table. Those that upload come first."""
        return arrangement_of(clients, self.default.rank).places

    def _row(self, number: Scalar, clients: Clients) -> Arrangement:
        row = tuple(jnp.asarray(rows)[number] for rows in self._table[:2])
        rank, subchannel = from_ranked_order(row, self._numbers(clients))
        if self.search.pairing and clients.is_masked:
            return arrangement_of(clients, rank, subchannel)
        return Arrangement(rank, subchannel, places=rank)

    def at(self, number: Scalar, clients: Clients, best: Arrangement) -> Arrangement:
        """Return the arrangement of a row."""
        row = self._row(number, clients)
        return row if self.search.pairing else row._replace(subchannel=self.default.subchannel)

    def _uses_relaxations(self, problem: Problem) -> bool:
        return self.search.order and problem.uplink.uses_sic

    def to_bound(
        self, number: Scalar, problem: Problem, best: Arrangement
    ) -> tuple[Arrangement, bool]:
        """Return the arrangement or the relaxation of a row, none of which repeats another."""
        if not self._uses_relaxations(problem):
            return self.at(number, problem.clients, best), False
        row = self._row(number, problem.clients)
        if not self.search.pairing and (given := self.default.subchannel) is not None:
            assert row.subchannel is not None
            is_arrangement = number < self.fixed_count
            row = row._replace(subchannel=jnp.where(is_arrangement, given, row.subchannel))
        return row, False

    def first_bounds(self, problem: Problem) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
        """Return inf for the rows that repeat another, and which rows are worth bounding.

        An inversion changes nothing if one of the two is silent, or on another given sub-channel.
        """
        (low, high), clients = self._table.inversions, problem.clients
        uploading, subchannel = to_ranked_order(
            (clients.uploading, self.default.subchannel), self._numbers(clients)
        )
        matters = uploading[high]
        if subchannel is not None and not self.search.pairing:
            matters &= subchannel[low] == subchannel[high]
        infinity = jnp.full_like(problem.deadline_s, jnp.inf)
        bounds = jnp.pad(jnp.where(matters, 0, infinity), (self.fixed_count, 0))
        is_worth_it = (np.arange(len(self)) < self.fixed_count) | self._uses_relaxations(problem)
        return self.with_implied_bounds(bounds, infinity), jnp.asarray(is_worth_it)

    def with_implied_bounds(
        self, bounds: Float[Array, " rows"], threshold: Scalar
    ) -> Float[Array, " rows"]:
        """Return the bounds, raised by those relaxations that reach the `threshold`."""
        of_relaxations = bounds[self.fixed_count :]
        is_closed = of_relaxations >= threshold
        is_implied = matmul(is_closed.astype(jnp.float32), self._table.has_inversion) > 0
        lowest = of_relaxations.min(where=is_closed, initial=jnp.inf)
        return jnp.where(is_implied, jnp.maximum(bounds, lowest), bounds)
