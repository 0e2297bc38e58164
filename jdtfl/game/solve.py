"""`solve`: order the clients, let the scheme decide, then settle and check the outcome."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jdtfl.game.cell import MASKS, PER_CLIENT, Cell, CellArrays
from jdtfl.game.costs import settle
from jdtfl.game.feasibility import straggler_causes
from jdtfl.game.problem import problem_of
from jdtfl.game.result import Allocation
from jdtfl.game.schemes import scheme_of
from jdtfl.numerics.paths import tuned_for_cells
from jdtfl.numerics.precision import cast
from jdtfl.radio.order import decoding_rank, to_callers_order, to_decoding_order
from jdtfl.settings import InputError, Settings
from jdtfl.settings.per_client import fitted, rearranged
from jdtfl.settings.schema import GAME

PER_CLIENT_RESULTS = Allocation._fields[:6]


def in_decoding_order(cell: CellArrays) -> tuple[CellArrays, Int[Array, "N"]]:
    """The cell sorted and in one floating-point type, and each client's place in it."""
    if cell.gain.ndim != 1:
        raise InputError(
            f"solve takes one cell, but gain has shape {cell.gain.shape}: "
            "for a batch use jax.vmap(solve, (0, None))"
        )
    dtype = jnp.float64 if cell.gain.dtype == jnp.float64 else jnp.float32
    fields = {
        name: jnp.asarray(value, bool if name in MASKS else dtype)
        for name in PER_CLIENT
        if (value := getattr(cell, name)) is not None
    }
    rank = decoding_rank(fields["gain"], cell.selected)
    return CellArrays(**to_decoding_order(fields, rank), key=cell.key), rank


def ordered_settings(settings: Settings, rank: Int[Array, "N"]) -> Settings:
    """`settings` with any values for each client in decoding order too."""
    return rearranged(
        fitted(settings, len(rank), GAME),
        len(rank),
        lambda values: to_decoding_order(jnp.asarray(values), rank),
    )


@jax.custom_jvp
def _nan_tangent(zero: Array) -> Array:
    """Marks what has no derivative here, which would otherwise pass for a derivative of zero."""
    return zero


_nan_tangent.defjvps(lambda tangent, *_: tangent * jnp.nan)


def play(ordered: CellArrays, settings: Settings) -> Allocation:
    """The outcome for a cell in decoding order. An infeasible cell keeps its values."""
    settings = cast(settings, ordered.gain.dtype)
    scheme = scheme_of(settings)
    decision = scheme(ordered, settings)
    problem = problem_of(ordered, settings, scheme.access, scheme.twin)
    if decision.energy_tangent is None:
        return settle(problem, decision)
    outcome = settle(*jax.lax.stop_gradient((problem, decision)))
    unknown = _nan_tangent(decision.energy_tangent)
    return outcome._replace(
        energy_j=outcome.energy_j + decision.energy_tangent,
        **{name: getattr(outcome, name) + unknown for name in (*PER_CLIENT_RESULTS, "latency_s")},
    )


@jax.jit
@tuned_for_cells
def solve(cell: Cell, settings: Settings, key: PRNGKeyArray | None = None) -> Allocation:
    """Play the game in one cell, in the precision of `cell.gain`.

    Use `jax.vmap(solve, (0, None))` for many cells. An infeasible cell is a status, never an
    error. `key` replaces `cell.key`, for schemes that draw. A setting that has a value for each
    client follows the order of `cell`.

    >>> allocation = solve(Cell(gain=[1e-12, 1e-10], samples=[800, 1200]), Settings())
    >>> bool(allocation.feasible), round(float(allocation.energy_j), 3)
    (True, 1.407)
    """
    ordered, rank = in_decoding_order(cell)
    if key is not None:
        ordered = ordered.replace(key=key)
    outcome = play(ordered, ordered_settings(settings, rank))

    def blank(value: Array) -> Array:
        return jnp.where(outcome.feasible, value, 0)

    per_client = {name: getattr(outcome, name) for name in PER_CLIENT_RESULTS}
    return outcome._replace(
        **to_callers_order(per_client, rank, keep=outcome.feasible),
        energy_j=blank(outcome.energy_j),
        latency_s=blank(outcome.latency_s),
    )


@tuned_for_cells
def client_causes(cell: Cell, settings: Settings) -> Int[Array, "N"]:
    """Why each client cannot meet the deadline at any power and frequency, as a Status."""
    ordered, rank = in_decoding_order(cell)
    scheme = scheme_of(settings)
    settings = cast(ordered_settings(settings, rank), ordered.gain.dtype)
    problem = problem_of(ordered, settings, scheme.access, scheme.twin)
    return to_callers_order(straggler_causes(problem), rank)
