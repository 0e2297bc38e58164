"""`evaluate`: the costs of any allocation, by the same code that judges every scheme."""

import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.arrangement import search_for
from jdtfl.game.cell import Cell, as_array
from jdtfl.game.checks import check_subchannels, note_unused_fields
from jdtfl.game.costs import all_twins_time_s, upload_ends_s
from jdtfl.game.ordering import in_decoding_order, to_callers_order, to_decoding_order
from jdtfl.game.problem import make_problem
from jdtfl.game.result import PER_CLIENT_RESULTS, Decision
from jdtfl.game.schemes import scheme_of
from jdtfl.game.solve import evaluate_decision, with_packet_errors
from jdtfl.numerics.precision import cast_settings
from jdtfl.numerics.retracing import Trace, jit_with_parts
from jdtfl.numerics.single_cell import blocked_under_vmap
from jdtfl.settings import InputError, Settings
from jdtfl.settings.groups import ARRANGING_PARTS
from jdtfl.settings.parts import Plugin


class Evaluation(NamedTuple):
    """The costs of a given allocation. Unlike in an `Allocation`, nothing is zeroed if it is late.

    Attributes:
        energy_j: The clients' total energy E, equation (18).
        latency_s: The latency T of the round, equation (17).
        objective: The weighted sum `energy_weight`·E + `latency_weight`·T.
        slack_s: (N,) The deadline minus the end of each client's upload. It is negative if the
            client is late.
        server_slack_s: The deadline minus the minimum time that the twins need.
        freq_hz: (N,) The CPU frequencies, as given or as chosen.
        compute_s: (N,) The local training times, equation (5).
        upload_s: (N,) The upload times, equation (10).
        feasible: Whether every constraint holds.
        status: The `Status`, as an int32. A value outside its limits gives INVALID.
        sinr: (N,) The linear signal-to-interference-plus-noise ratios at decoding.
        rate_bps: (N,) The rates while sending, equation (9).
        client_energy_j: (N,) Each client's energy for computing and uploading.
        packet_error_rate: (N,) The probability that each upload is lost, as in `Allocation`.
        mse: Over the air, the error of the sum for each parameter, at the best scale η.

    Example:
        >>> cell = Cell(gain=[1e-12, 1e-10], samples=[800, 1600])
        >>> costs = evaluate(cell, Settings(), power_w=0.1, freq_hz=1e9, twin_ratio=0.3)
        >>> bool(costs.feasible), (costs.slack_s < 0).tolist()
        (False, [False, True])
    """

    energy_j: Scalar
    latency_s: Scalar
    objective: Scalar
    slack_s: Float[Array, "N"]
    server_slack_s: Scalar
    freq_hz: Float[Array, "N"]
    compute_s: Float[Array, "N"]
    upload_s: Float[Array, "N"]
    feasible: Scalar
    status: Scalar
    sinr: Float[Array, "N"]
    rate_bps: Float[Array, "N"]
    client_energy_j: Float[Array, "N"]
    packet_error_rate: Float[Array, "N"]
    mse: Scalar

    @property
    def cost(self) -> Array:
        """The total cost T + E of the paper's Fig. 9, which adds seconds to joules."""
        return self.latency_s + self.energy_j


def _as_numbers(name: str, value: Any) -> Any:
    """Return a user's value as an array. Integers become floats, since hertz overflow 32 bits."""
    values = as_array(name, value)
    if values.dtype.kind not in "iu" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise InputError(f"{name} must be one real number, or one for each client")
    return values if isinstance(values, jax.Array) else values.astype(float)


def _for_each_client(name: str, values: Array, gain: Array) -> Array:
    if values.shape not in ((), gain.shape):
        raise InputError(f"{name} has shape {values.shape}, but the cell's gain has {gain.shape}")
    return jnp.broadcast_to(values.astype(gain.dtype), gain.shape)


def _trace_user_parts(cell: Cell, settings: Settings, strategy: dict[str, Any]) -> Trace | None:
    if not any(isinstance(getattr(settings, n), Plugin) for n in (*ARRANGING_PARTS, "delivery")):
        return None
    whole = functools.partial(inspect.unwrap(_evaluate))  # JAX traces a new function anew.
    return lambda: jax.make_jaxpr(whole)(cell, settings, strategy)


@jit_with_parts(_trace_user_parts)
@blocked_under_vmap
def _evaluate(cell: Cell, settings: Settings, strategy: dict[str, Any]) -> Evaluation:
    scheme = scheme_of(settings)
    if "band_share" in strategy and not scheme.uplink.allocates_bandwidth:
        raise InputError(f"band_share is for scheme='fdma', and this uplink is {scheme.access}")
    note_unused_fields(cell, settings)
    ordered, settings, rank = in_decoding_order(cell, settings)
    if search_for(ordered, settings, scheme.uplink):
        raise InputError(
            "evaluate needs the decoding order and the sub-channels, which 'best' leaves to the "
            "solver. Give them in the cell, as in cell.replace(decoding_rank="
            "allocation.decoding_rank, subchannel=allocation.subchannel)"
        )
    settings = cast_settings(settings, ordered.gain.dtype)
    problem = make_problem(ordered, settings, scheme.uplink, scheme.twin)
    strategy = {
        name: _for_each_client(name, value, ordered.gain) for name, value in strategy.items()
    }
    decision = Decision(**{"freq_hz": None} | to_decoding_order(strategy, rank))
    allocation = evaluate_decision(ordered, settings, problem, decision)
    allocation = with_packet_errors(ordered, settings, problem, allocation)
    names = (name for name in PER_CLIENT_RESULTS if name in Evaluation._fields)
    per_client = {name: getattr(allocation, name) for name in names}
    per_client["slack_s"] = problem.deadline_s - upload_ends_s(problem, allocation)
    return Evaluation(
        energy_j=allocation.energy_j,
        latency_s=allocation.latency_s,
        objective=allocation.objective,
        server_slack_s=problem.deadline_s - all_twins_time_s(problem, allocation.twin_ratio),
        feasible=allocation.feasible,
        status=allocation.status,
        mse=allocation.mse,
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
    """Compute the time and energy of an allocation that you choose, by equations (5) to (18).

    The result is differentiable even where a client is late, so a loss for a learned allocator can
    use `objective` and `slack_s`. Each of the last four arguments is one number for all clients, or
    has the shape (N,) in the order of `cell`.

    Args:
        cell: The N clients.
        settings: They give all values that the cell does not. The uplink is that of their `scheme`.
            What they set to "best", the cell must give as its `decoding_rank` or `subchannel`.
        power_w: The transmit powers p.
        freq_hz: The CPU frequencies f, or None for the lowest that meet the deadline.
        twin_ratio: The shares v of the samples that the digital twins take.
        band_share: Under FDMA, the shares of the bandwidth. The default is equal shares.

    Returns:
        An `Evaluation`, with the clients in the order of `cell`.

    Example:
        >>> cell = Cell(gain=[1e-12, 1e-10], samples=[800, 1600])
        >>> costs = evaluate(cell, Settings(), power_w=0.1, freq_hz=1e9, twin_ratio=0.3)
        >>> bool(costs.feasible), [round(slack, 1) for slack in costs.slack_s.tolist()]
        (False, [4.2, -1.4])
    """
    check_subchannels(cell, settings)
    optional = {"freq_hz": freq_hz, "band_share": band_share}
    strategy = {name: value for name, value in optional.items() if value is not None}
    strategy |= {"power_w": power_w, "twin_ratio": twin_ratio}
    return _evaluate(cell, settings, {n: _as_numbers(n, value) for n, value in strategy.items()})
