"""`solve`: sort the clients, let the scheme decide, and evaluate the costs of its decision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jdtfl.game.air_power import air_links, with_aggregation_error
from jdtfl.game.arrangement import search_for
from jdtfl.game.cell import Cell, CellArrays
from jdtfl.game.checks import checking_subchannels, note_other_solver, note_unused_fields
from jdtfl.game.costs import evaluate_costs
from jdtfl.game.feasibility import straggler_causes
from jdtfl.game.optimal.candidates import candidates_for, fewest_stragglers
from jdtfl.game.ordering import OrderedCell, in_decoding_order, to_callers_order
from jdtfl.game.problem import Problem, make_problem, subchannels_of
from jdtfl.game.reception import packet_error_rates, signals_of
from jdtfl.game.result import PER_CLIENT_RESULTS, Allocation, Decision, zero_fields
from jdtfl.game.schemes import scheme_of
from jdtfl.numerics.batching import max_clients
from jdtfl.numerics.precision import cast_settings
from jdtfl.numerics.retracing import Trace, jit_with_parts
from jdtfl.numerics.single_cell import blocked_under_vmap
from jdtfl.settings import Settings
from jdtfl.settings.groups import CELL_PARTS
from jdtfl.settings.parts import Plugin
from jdtfl.settings.stateful import Memory

_TOTALS = ("energy_j", "latency_s", "objective", "mse")


def evaluate_decision(
    ordered: CellArrays, settings: Settings, problem: Problem, decision: Decision
) -> Allocation:
    """Return the costs of a decision, with the error of a sum over the air."""
    allocation = evaluate_costs(problem, decision)
    allocation = allocation._replace(subchannel=subchannels_of(ordered, settings, problem))
    if not problem.uplink.is_analogue:
        return allocation
    links = air_links(ordered, settings, problem, allocation.twin_ratio)
    return with_aggregation_error(allocation, links, decision.receive_gain, settings)


def with_packet_errors(
    ordered: CellArrays, settings: Settings, problem: Problem, allocation: Allocation
) -> Allocation:
    """Return an allocation with its `packet_error_rate`."""
    # Where a user's scheme calls `solve` in a round, the round's own delivery has yet to come.
    is_in_round = ordered.clients is not None and isinstance(settings.delivery, Plugin)
    if settings.delivery == "perfect" or is_in_round:
        return allocation

    signals = signals_of(ordered, settings, problem, allocation)
    return allocation._replace(packet_error_rate=packet_error_rates(ordered.key, signals, settings))


def allocate_ordered(
    ordered: OrderedCell, memory: Memory | None = None
) -> tuple[OrderedCell, Problem, Allocation]:
    """Return a sorted cell in its final order, its problem, and its allocation before delivery."""
    scheme = scheme_of(ordered.settings)
    ordered = ordered._replace(settings=cast_settings(ordered.settings, ordered.cell.gain.dtype))
    decision = scheme(ordered.cell, ordered.settings, memory)
    ordered = ordered.as_chosen(decision.decoding_rank, decision.subchannel)
    cell, settings, _ = ordered
    problem = make_problem(cell, settings, scheme.uplink, scheme.twin)
    return ordered, problem, evaluate_decision(cell, settings, problem, decision)


def solve_ordered(ordered: OrderedCell) -> tuple[OrderedCell, Allocation]:
    """Return a sorted cell in its final order, and its allocation, which is not yet zeroed."""
    ordered, problem, allocation = allocate_ordered(ordered)
    return ordered, with_packet_errors(ordered.cell, ordered.settings, problem, allocation)


def _sorted_with_key(cell: CellArrays, settings: Settings, key: PRNGKeyArray | None) -> OrderedCell:
    if key is not None:
        cell = CellArrays(**vars(cell) | {"key": key})
    return in_decoding_order(cell, settings)


@jax.jit
def _given_to_scheme(
    cell: CellArrays, settings: Settings, key: PRNGKeyArray | None
) -> tuple[CellArrays, Settings]:
    cell, settings, _ = _sorted_with_key(cell, settings, key)
    return cell, cast_settings(settings, cell.gain.dtype)


def trace_user_parts(
    cell: Cell, settings: Settings, key: PRNGKeyArray | None = None
) -> Trace | None:
    """Return a function that traces the users' parts that `solve` calls, if there are any."""
    if not (own := [name for name in CELL_PARTS if isinstance(getattr(settings, name), Plugin)]):
        return None

    # JAX traces a new function anew, and a scheme alone traces far sooner than all of `solve`.
    def scheme_alone(cell: CellArrays, settings: Settings) -> Decision:
        return scheme_of(settings)(cell, settings)

    def whole(cell: CellArrays, settings: Settings, key: PRNGKeyArray | None) -> Allocation:
        return solve_ordered(_sorted_with_key(cell, settings, key))[1]

    if own != ["scheme"]:
        return lambda: jax.make_jaxpr(whole)(cell, settings, key)
    return lambda: jax.make_jaxpr(scheme_alone)(*_given_to_scheme.eval_shape(cell, settings, key))


@checking_subchannels
@jit_with_parts(trace_user_parts)
@blocked_under_vmap
def solve(cell: Cell, settings: Settings, key: PRNGKeyArray | None = None) -> Allocation:
    """Allocate the resources of one cell, by default at the Stackelberg equilibrium.

    The clients choose their powers p, CPU frequencies f and twin ratios v to solve problem (19):

        minimise E = Σ (computing energy + upload energy),
        subject to computing time + upload time ≤ T_max for each client, twin time ≤ T_max,
        and the limits on p, f and v.

    The server responds with the shares of its CPU that minimise the latency T. The function works
    under `jax.jit`, `jax.grad` and `jax.vmap(solve, (0, None))`, and computes in the precision of
    `cell.gain`.

    Args:
        cell: The N clients.
        settings: They choose the `scheme` and the `solver`, and give all values that the cell does
            not. A setting of shape (N,) follows the order of `cell`.
        key: A random key that replaces `cell.key`, for a scheme that draws.

    Returns:
        An `Allocation`, with the clients in the order of `cell`. An infeasible cell has a status
        that says why, and raises no error.

    Example:
        >>> allocation = solve(Cell(gain=[1e-12, 1e-10], samples=[800, 1200]), Settings())
        >>> bool(allocation.feasible), round(float(allocation.energy_j), 3)
        (True, 1.407)
    """
    note_unused_fields(cell, settings)
    note_other_solver(settings)
    (_, settings, rank), allocation = solve_ordered(_sorted_with_key(cell, settings, key))
    moved = (name for name in PER_CLIENT_RESULTS if name not in zero_fields(settings))
    per_client = {name: getattr(allocation, name) for name in moved}
    equal_shares = {}
    if not scheme_of(settings).uplink.allocates_bandwidth:  # Equal shares need no reordering.
        share = jnp.where(allocation.feasible, max_clients(per_client.pop("band_share")), 0)
        equal_shares["band_share"] = jnp.where(cell.uploading, share, 0)
    arrangement = {"decoding_rank": rank}
    if scheme_of(settings).uplink.has_time_slots:
        arrangement["decoding_rank"] = to_callers_order(allocation.decoding_rank, rank)
    if settings.subchannels > 1:
        arrangement["subchannel"] = to_callers_order(allocation.subchannel, rank)
    return allocation._replace(
        **to_callers_order(per_client, rank, keep=allocation.feasible),
        **arrangement,
        **equal_shares,
        **{name: jnp.where(allocation.feasible, getattr(allocation, name), 0) for name in _TOTALS},
    )


def client_causes(cell: Cell, settings: Settings) -> Int[Array, "N"]:
    """Return, as a `Status`, why each client cannot meet the deadline whatever it chooses."""
    ordered = in_decoding_order(cell, settings)
    return to_callers_order(causes_of_stragglers(ordered), ordered.rank)


def causes_of_stragglers(ordered: OrderedCell) -> Int[Array, "N"]:
    """Return `straggler_causes` for a sorted cell, in the best arrangement if it has a choice."""
    cell, settings = ordered.cell, cast_settings(ordered.settings, ordered.cell.gain.dtype)
    scheme = scheme_of(settings)
    problem = make_problem(cell, settings, scheme.uplink, scheme.twin)
    if (search := search_for(cell, settings, scheme.uplink)) is None:
        return straggler_causes(problem)
    return fewest_stragglers(problem, candidates_for(search, cell, problem))
