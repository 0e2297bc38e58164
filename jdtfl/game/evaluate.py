"""`evaluate`: the costs of any allocation, by the code that judges every scheme."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.cell import Cell, as_array
from jdtfl.game.costs import finish_s, settle, twins_s
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import problem_of
from jdtfl.game.result import Decision
from jdtfl.game.schemes import scheme_of
from jdtfl.game.support import check_subchannels, note_unused
from jdtfl.numerics.cell_functions import of_one_cell
from jdtfl.numerics.precision import cast
from jdtfl.numerics.retracing import jit_with_parts
from jdtfl.radio.order import to_callers_order, to_decoding_order
from jdtfl.settings import InputError, Settings


class Evaluation(NamedTuple):
    """What an allocation costs, in time or not. Fields mean what they do in an `Allocation`."""

    energy_j: Scalar
    latency_s: Scalar
    objective: Scalar
    slack_s: Float[Array, "N"]  # the deadline minus the end of the client's upload
    server_slack_s: Scalar  # the deadline minus the least time that the twins need
    freq_hz: Float[Array, "N"]
    compute_s: Float[Array, "N"]
    upload_s: Float[Array, "N"]
    feasible: Scalar
    status: Scalar

    @property
    def cost(self) -> Array:
        """Seconds plus joules, as in the paper's Fig. 9."""
        return self.latency_s + self.energy_j


def _as_numbers(name: str, value: Any) -> Any:
    """Whole numbers become real ones first, since hertz overflow 32 bits."""
    values = as_array(name, value)
    if values.dtype.kind not in "iu" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise InputError(f"{name} must be one real number, or one for each client")
    return values if isinstance(values, jax.Array) else values.astype(float)


def _for_each_client(name: str, values: Array, gain: Array) -> Array:
    if values.shape not in ((), gain.shape):
        raise InputError(f"{name} has shape {values.shape}, but the cell's gain has {gain.shape}")
    return jnp.broadcast_to(values.astype(gain.dtype), gain.shape)


@jit_with_parts(lambda *_: None)  # it runs no part of a user's
@of_one_cell
def _evaluate(cell: Cell, settings: Settings, moves: dict[str, Any]) -> Evaluation:
    scheme = scheme_of(settings)
    if "band_share" in moves and scheme.access != "fdma":
        raise InputError(f"band_share is for scheme='fdma', and this uplink is {scheme.access}")
    note_unused(cell, settings)
    ordered, settings, rank = in_decoding_order(cell, settings)
    problem = problem_of(ordered, cast(settings, ordered.gain.dtype), scheme.access, scheme.twin)
    moves = {name: _for_each_client(name, value, ordered.gain) for name, value in moves.items()}
    outcome = settle(problem, Decision(**{"freq_hz": None} | to_decoding_order(moves, rank)))
    per_client = {name: getattr(outcome, name) for name in ("freq_hz", "compute_s", "upload_s")}
    per_client["slack_s"] = problem.deadline_s - finish_s(problem, outcome)
    return Evaluation(
        energy_j=outcome.energy_j,
        latency_s=outcome.latency_s,
        objective=outcome.objective,
        server_slack_s=problem.deadline_s - twins_s(problem, outcome.twin_ratio),
        feasible=outcome.feasible,
        status=outcome.status,
        **to_callers_order(per_client, rank),
    )


def evaluate(
    cell: Cell,
    settings: Settings,
    power_w: Any,
    freq_hz: Any,
    twin_ratio: Any,
    band_share: Any = None,
) -> Evaluation:
    """The costs of an allocation on the uplink of `settings.scheme`, in the order of `cell`.

    Nothing is zeroed where it is late, so a loss can use `slack_s` and its gradient. Each move is
    (N,), or one number for all. None for `freq_hz` takes the lowest frequencies that meet the
    deadline. `band_share` is for FDMA, where None gives equal shares.

    >>> cell = Cell(gain=[1e-12, 1e-10], samples=[800, 1600])
    >>> costs = evaluate(cell, Settings(), power_w=0.1, freq_hz=1e9, twin_ratio=0.3)
    >>> bool(costs.feasible), [round(slack, 1) for slack in costs.slack_s.tolist()]
    (False, [4.2, -1.4])
    """
    check_subchannels(cell, settings)
    optional = {"freq_hz": freq_hz, "band_share": band_share}
    moves = {name: value for name, value in optional.items() if value is not None}
    moves |= {"power_w": power_w, "twin_ratio": twin_ratio}
    return _evaluate(cell, settings, {n: _as_numbers(n, value) for n, value in moves.items()})
