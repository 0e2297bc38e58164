"""Problem (19) as a convex program in variables with box constraints.

A client has three variables: the logarithm x of its power, its clock period 1/f, and its local
cycles C. Under FDMA, its share of the band is a fourth. Each is held as a position in its box, from
0 to 1, so a box of zero width needs no special case. If latency has a weight, the end T of the
round is a variable too.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdtfl.game.problem import Problem
from jdtfl.game.uplinks.base import MinimumResources
from jdtfl.numerics.batching import broadcast_batch
from jdtfl.numerics.elementary import log
from jdtfl.numerics.matrices import Matrix, Vector
from jdtfl.radio.rates import received_power, upload_time_s

# The places of a client's variables in tuples such as `Program.low`.
LOG_POWER, PERIOD, CYCLES, BAND_SHARE = range(4)

PerClient = Vector
PerPair = Matrix
PerCell = Float[Array, "*batch"]
PerClientOrShared = Float[Array, "#N *batch"]


class VariableEnd(NamedTuple):
    """The further data of a program in which the end T of the round is a variable.

    Attributes:
        energy_weight, latency_weight: The weights of E and T in the objective.
        guess_s: The starting value of T.
        server_ghz, fixed_gigacycles: By the time T, the server can take over server_ghz·T −
            fixed_gigacycles from the clients.
    """

    energy_weight: PerCell
    latency_weight: PerCell
    guess_s: PerCell
    server_ghz: PerCell
    fixed_gigacycles: PerCell


class Program(NamedTuple):
    """The convex program of a batch of cells.

    Attributes:
        low, width: The lower end and the width of each variable's box.
        uploading: 1 for a client that uploads, and else 0.
        snr_per_w, gigacycles, shares_subchannel: As in `Clients`.
        unit_upload_s: The upload time d·ln 2 / B at a spectral efficiency of 1.
        deadline_s: The deadline T_max.
        gigacycle_j: The energy of a gigacycle at one gigahertz, times the energy's weight.
        spare_gigacycles: The server's budget: the work that it can take over by the deadline.
        capacity_gigacycles: All the work that the server can do by the deadline.
        budget_may_bind: Whether the budget may be too small for every twin at v_max.
        interference_matrix: The uplink's, or None if it is sequential or allocates bandwidth.
        self_interference_per_w: The diagonal of any coupling, if the uplink allocates bandwidth.
        slot_order: The uplink's, or None without time slots.
        variable_end: None unless latency has a weight.
    """

    low: tuple[PerClient, ...]
    width: tuple[PerClient, ...]
    uploading: PerClient
    snr_per_w: PerClient
    gigacycles: PerClient
    unit_upload_s: PerClientOrShared
    deadline_s: PerCell
    gigacycle_j: PerCell
    spare_gigacycles: PerCell
    capacity_gigacycles: PerCell
    budget_may_bind: Bool[Array, "*batch"]
    shares_subchannel: PerClient | None
    interference_matrix: PerPair | None
    self_interference_per_w: PerClient | None
    slot_order: PerPair | None
    variable_end: VariableEnd | None

    def weighted(self, joules: Array) -> Array:
        """Return an energy or a power times the energy's weight, which is 1 at a fixed end."""
        if self.variable_end is None:
            return joules
        return self.variable_end.energy_weight[None] * joules

    def spare_by(self, end_s: PerCell) -> PerCell:
        """Return the gigacycles that the server can take over, if the round ends at `end_s`."""
        if self.variable_end is None:
            return self.spare_gigacycles
        return self.variable_end.server_ghz * end_s - self.variable_end.fixed_gigacycles


class ProgramData(NamedTuple):
    """The few arrays that a `Program` follows from, so that a loop reads little memory.

    The fields are those of `Program` and `Problem`. The clients' `power_min_w` is the lower end of
    the power's box.
    """

    clients: Any
    unit_upload_s: Array
    deadline_s: Array
    gigacycle_j: Array
    spare_gigacycles: Array
    server_ghz: Array
    budget_may_bind: Array
    interference_matrix: Array | None
    self_interference_per_w: Array | None
    slot_order: Array | None
    minimum_band_share: Array | None
    variable_end: Any


def _variable_end(problem: Problem, guess_s: Array) -> tuple[Array, VariableEnd]:
    """Return whether the server's budget may bind, and the data of a variable end.

    A budget that holds at the earliest possible end cannot bind. It becomes a constant 1.
    """
    clients = problem.clients
    max_snr = received_power(clients.power_max_w, clients.snr_per_w)
    fastest_upload_s = upload_time_s(max_snr, problem.uplink.unit_upload_s_of(clients))
    earliest_s = jnp.where(clients.uploading, clients.fastest_compute_s + fastest_upload_s, 0).max()
    fixed = clients.fixed_twin_gigacycles.sum()
    max_work = (clients.gigacycles * clients.twin_max_ratio).sum() + fixed
    may_bind = max_work > problem.server_ghz * earliest_s
    return may_bind, VariableEnd(
        problem.energy_weight,
        problem.latency_weight,
        guess_s,
        server_ghz=jnp.where(may_bind, problem.server_ghz, 0),
        fixed_gigacycles=jnp.where(may_bind, fixed, -1),
    )


def program_data(problem: Problem, minimum: MinimumResources, guess_s: Array | None) -> ProgramData:
    """Collect the data of one cell's program.

    Args:
        problem: The cell and its settings.
        minimum: The lower bounds from `check_feasibility`.
        guess_s: The starting value of the round's end, or None if the end is the deadline.
    """
    clients, uplink = problem.clients, problem.uplink
    low_w = jnp.minimum(jnp.maximum(clients.power_min_w, minimum.power_w / 2), clients.power_max_w)
    spare = jnp.maximum(problem.spare_gigacycles, 0)
    may_bind = (clients.gigacycles * clients.twin_max_ratio).sum() > spare
    variable_end = None
    if guess_s is not None:
        may_bind, variable_end = _variable_end(problem, guess_s)
    low_w = jnp.where(clients.uploading, low_w, clients.power_max_w)
    needs_matrix = not (uplink.is_sequential or uplink.allocates_bandwidth)
    self_interference = uplink.self_interference_per_w() if uplink.allocates_bandwidth else None
    return ProgramData(
        clients=dataclasses.replace(clients, power_min_w=low_w, unit_upload_s=None),
        unit_upload_s=jnp.atleast_1d(uplink.unit_upload_s_of(clients)),
        deadline_s=problem.deadline_s,
        gigacycle_j=problem.gigacycle_j * (1 if variable_end is None else problem.energy_weight),
        spare_gigacycles=spare,
        server_ghz=problem.server_ghz,
        budget_may_bind=may_bind,
        interference_matrix=uplink.interference_matrix(clients) if needs_matrix else None,
        self_interference_per_w=self_interference,
        slot_order=uplink.slot_order(clients),
        minimum_band_share=minimum.band_share,
        variable_end=variable_end,
    )


def make_program(data: ProgramData) -> Program:
    """Return the program, with boxes that contain every feasible allocation.

    The boxes are tighter than the clients' limits, which scales the steps well. They keep a factor
    of 2 from any implied bound, so that an added side is never active, and never takes a share of a
    real constraint's multiplier.
    """
    data = broadcast_batch(data, data.budget_may_bind.ndim)
    clients, spare, may_bind = data.clients, data.spare_gigacycles, data.budget_may_bind
    uploading = clients.uploading.astype(spare.dtype)

    # Where the budget cannot bind, every twin takes v_max, and the box of the cycles is a point.
    movable = clients.gigacycles * clients.twin_max_ratio
    movable = jnp.where(may_bind[None], jnp.minimum(movable, 2 * spare[None]), 0)
    min_cycles = jnp.where(
        may_bind[None],
        clients.gigacycles - movable,
        clients.gigacycles * (1 - clients.twin_max_ratio),
    )
    min_period = 1 / clients.freq_max_ghz
    max_period = 2 * data.deadline_s[None] / jnp.maximum(min_cycles, 1e-9)
    max_period = jnp.clip(max_period, min_period, 1 / clients.freq_min_ghz)

    low = [log(clients.power_min_w), min_period, min_cycles]
    width = [log(clients.power_max_w / clients.power_min_w), max_period - min_period, movable]
    if data.minimum_band_share is not None:
        low.append(data.minimum_band_share / 2)
        width.append(2 * uploading)
    return Program(
        low=tuple(low),
        width=tuple(width),
        uploading=uploading,
        snr_per_w=clients.snr_per_w,
        gigacycles=jnp.maximum(clients.gigacycles, 1e-9),
        unit_upload_s=data.unit_upload_s,
        deadline_s=data.deadline_s,
        gigacycle_j=data.gigacycle_j,
        spare_gigacycles=jnp.where(may_bind & (spare > 0), spare, 1),
        capacity_gigacycles=data.server_ghz * data.deadline_s,
        budget_may_bind=may_bind,
        shares_subchannel=clients.shares_subchannel,
        interference_matrix=data.interference_matrix,
        self_interference_per_w=data.self_interference_per_w,
        slot_order=data.slot_order,
        variable_end=data.variable_end,
    )
