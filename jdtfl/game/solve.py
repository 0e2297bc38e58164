"""`solve`: order the clients, let the scheme decide, then settle and check the outcome."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jdtfl.game.cell import Cell, CellArrays
from jdtfl.game.costs import settle
from jdtfl.game.feasibility import straggler_causes
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import problem_of
from jdtfl.game.result import PER_CLIENT_RESULTS, Allocation, Decision
from jdtfl.game.schemes import scheme_of
from jdtfl.game.support import checking_subchannels, note_other_solver, note_unused
from jdtfl.numerics.batching import max_clients
from jdtfl.numerics.cell_functions import of_one_cell
from jdtfl.numerics.precision import cast
from jdtfl.numerics.retracing import Trace, jit_with_parts
from jdtfl.radio.order import to_callers_order
from jdtfl.settings import Settings
from jdtfl.settings.parts import Plugin
from jdtfl.settings.stateful import Memory

_TOTALS = ("energy_j", "latency_s", "objective")


def play(ordered: CellArrays, settings: Settings, memory: Memory | None = None) -> Allocation:
    """The outcome for a cell in decoding order. An infeasible cell keeps its values."""
    settings = cast(settings, ordered.gain.dtype)
    scheme = scheme_of(settings)
    decision = scheme(ordered, settings, memory)
    return settle(problem_of(ordered, settings, scheme.access, scheme.twin), decision)


@jax.jit
def _given_to_scheme(
    cell: CellArrays, settings: Settings, key: PRNGKeyArray | None
) -> tuple[CellArrays, Settings]:
    ordered, settings, _ = in_decoding_order(cell, settings)
    return ordered if key is None else ordered.replace(key=key), cast(settings, ordered.gain.dtype)


def own_scheme(cell: Cell, settings: Settings, key: PRNGKeyArray | None = None) -> Trace | None:
    """Trace a user's scheme alone, which takes a small part of the time to trace `solve`."""
    if not isinstance(settings.scheme, Plugin):
        return None

    def move(cell: CellArrays, settings: Settings) -> Decision:
        return scheme_of(settings)(cell, settings)

    return lambda: jax.make_jaxpr(move)(*_given_to_scheme.eval_shape(cell, settings, key))


@checking_subchannels
@jit_with_parts(own_scheme)
@of_one_cell
def solve(cell: Cell, settings: Settings, key: PRNGKeyArray | None = None) -> Allocation:
    """Play the game in one cell, in the precision of `cell.gain`.

    Use `jax.vmap(solve, (0, None))` for many cells. An infeasible cell is a status, never an
    error. `key` replaces `cell.key`, for schemes that draw. A setting that has a value for each
    client follows the order of `cell`.

    >>> allocation = solve(Cell(gain=[1e-12, 1e-10], samples=[800, 1200]), Settings())
    >>> bool(allocation.feasible), round(float(allocation.energy_j), 3)
    (True, 1.407)
    """
    note_unused(cell, settings)
    note_other_solver(settings)
    ordered, settings, rank = in_decoding_order(cell, settings)
    outcome = play(ordered if key is None else ordered.replace(key=key), settings)
    per_client = {name: getattr(outcome, name) for name in PER_CLIENT_RESULTS}
    alike = {}
    if scheme_of(settings).access != "fdma":  # one share for all needs no reordering
        share = jnp.where(outcome.feasible, max_clients(per_client.pop("band_share")), 0)
        alike["band_share"] = jnp.where(cell.uploading, share, 0)
    return outcome._replace(
        **to_callers_order(per_client, rank, keep=outcome.feasible),
        **alike,
        **{name: jnp.where(outcome.feasible, getattr(outcome, name), 0) for name in _TOTALS},
    )


def client_causes(cell: Cell, settings: Settings) -> Int[Array, "N"]:
    """Why each client cannot meet the deadline at any power and frequency, as a Status."""
    ordered, settings, rank = in_decoding_order(cell, settings)
    scheme = scheme_of(settings)
    problem = problem_of(ordered, cast(settings, ordered.gain.dtype), scheme.access, scheme.twin)
    return to_callers_order(straggler_causes(problem), rank)
