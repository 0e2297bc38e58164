"""The clients' problem as a convex program in boxed variables.

A client has three: x = log power, pace = 1 / frequency, and its local cycles. Under FDMA its share
of the band is a fourth. Each is held as a position in its box, from 0 to 1, so a box of zero width
needs no special case. Where latency has a weight, the round's end is a variable too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdtfl.game.feasibility import Least
from jdtfl.game.problem import Problem
from jdtfl.numerics.batching import spread
from jdtfl.numerics.elementary import log
from jdtfl.numerics.matrices import Matrix, Vector, times
from jdtfl.numerics.storing import stored_on_cpu
from jdtfl.radio.rates import upload_time_s

POWER, PACE, CYCLES, SHARE = range(4)
PerClient = Vector
PerPair = Matrix
PerCell = Float[Array, "*batch"]
EachOrAll = Float[Array, "#N *batch"]


class Ending(NamedTuple):
    """What a program has if the round's end is a variable."""

    energy_weight: PerCell
    latency_weight: PerCell
    guess_s: PerCell
    # The server's budget at the end T is server_ghz·T − fixed_gigacycles.
    server_ghz: PerCell
    fixed_gigacycles: PerCell


class Program(NamedTuple):
    low: tuple[PerClient, ...]
    width: tuple[PerClient, ...]
    uploading: PerClient  # 1 or 0
    snr_per_w: PerClient
    gigacycles: PerClient
    nat_s: EachOrAll
    deadline_s: PerCell
    energy_coefficient: PerCell  # with the energy's weight
    spare_gigacycles: PerCell  # the server's budget by the deadline for what `width[CYCLES]` moves
    capacity_gigacycles: PerCell
    binding: Bool[Array, "*batch"]  # the budget may not take every twin at v_max
    joined: PerClient | None  # as in `Clients`
    leak_per_w: PerPair | None  # as in `Problem`; None for a plain chain and for FDMA
    own_leak_per_w: PerClient | None  # under FDMA
    waits_for: PerPair | None  # 1 where j's upload lies between n's computing and the end
    ending: Ending | None

    def weighed(self, joules: Array) -> Array:
        """Without an `ending` the objective is the energy itself."""
        return joules if self.ending is None else self.ending.energy_weight[None] * joules

    def spare_by(self, end_s: PerCell) -> PerCell:
        if self.ending is None:
            return self.spare_gigacycles
        return self.ending.server_ghz * end_s - self.ending.fixed_gigacycles


class Uplink(NamedTuple):
    """The radio side at some powers."""

    power_w: PerClient
    sinr: PerClient
    upload_s: PerClient
    busy_s: PerClient  # from the start of a client's upload to the end of the last that it precedes
    band_share: PerClient | None = None


def uplink_at(program: Program, power_w: PerClient, sinr: PerClient) -> Uplink:
    upload_s = program.uploading * upload_time_s(sinr, program.nat_s)
    if program.waits_for is None:
        return Uplink(power_w, sinr, upload_s, upload_s)
    return Uplink(power_w, sinr, upload_s, stored_on_cpu(times(program.waits_for, upload_s)))


class Limits(NamedTuple):
    """The few arrays that a program follows from. They may have a batch as trailing axes."""

    clients: Any  # as in the problem, with the lowest powers of the boxes
    nat_s: Array
    deadline_s: Array
    energy_coefficient: Array
    spare_gigacycles: Array
    server_ghz: Array
    binding: Array
    leak_per_w: Array | None
    own_leak_per_w: Array | None
    waits_for: Array | None
    least_share: Array | None
    ending: Any


def _ending(problem: Problem, guess_s: Array) -> tuple[Array, Ending]:
    """Also whether the budget may bind, which it cannot if it holds at the earliest end."""
    clients = problem.clients
    alone_s = upload_time_s(clients.power_max_w * clients.snr_per_w, problem.nat_s_of(clients))
    earliest_s = jnp.where(clients.uploading, clients.fastest_compute_s + alone_s, 0).max()
    fixed = clients.fixed_twin_gigacycles.sum()
    work = (clients.gigacycles * clients.ratio_max).sum() + fixed
    binding = work > problem.server_ghz * earliest_s
    budget = jnp.where(binding, problem.server_ghz, 0), jnp.where(binding, fixed, -1)
    return binding, Ending(problem.energy_weight, problem.latency_weight, guess_s, *budget)


def limits_of(problem: Problem, least: Least, guess_s: Array | None) -> Limits:
    clients, shared_band = problem.clients, problem.access == "fdma"
    power_low = jnp.minimum(
        jnp.maximum(clients.power_min_w, least.power_w / 2), clients.power_max_w
    )
    spare = jnp.maximum(problem.spare_gigacycles, 0)
    binding, ending = (clients.gigacycles * clients.ratio_max).sum() > spare, None
    if guess_s is not None:
        binding, ending = _ending(problem, guess_s)
    return Limits(
        clients._replace(
            power_min_w=jnp.where(clients.uploading, power_low, clients.power_max_w), nat_s=None
        ),
        jnp.atleast_1d(problem.nat_s_of(clients)),
        problem.deadline_s,
        problem.energy_coefficient * (1 if ending is None else ending.energy_weight),
        spare,
        problem.server_ghz,
        binding,
        leak_per_w=None if problem.is_chain or shared_band else problem.leak_per_w(),
        own_leak_per_w=problem.own_leak_per_w() if shared_band else None,
        waits_for=problem.waits_for() if problem.access == "tdma" else None,
        least_share=least.band_share,
        ending=ending,
    )


def program_of(limits: Limits) -> Program:
    """Boxes that hold every feasible allocation.

    They are trimmed, which scales the steps well, but never so far that a trimmed side could be
    active and take a share of a real constraint's multiplier.
    """
    limits = spread(limits, limits.binding.ndim)
    clients, spare, binding = limits.clients, limits.spare_gigacycles, limits.binding
    uploading = clients.uploading.astype(spare.dtype)
    movable = clients.gigacycles * clients.ratio_max
    movable = jnp.where(binding[None], jnp.minimum(movable, 2 * spare[None]), 0)
    least_cycles = jnp.where(
        binding[None], clients.gigacycles - movable, clients.gigacycles * (1 - clients.ratio_max)
    )

    fastest = 1 / clients.freq_max_ghz
    slowest = 2 * limits.deadline_s[None] / jnp.maximum(least_cycles, 1e-9)
    slowest = jnp.clip(slowest, fastest, 1 / clients.freq_min_ghz)
    low = [log(clients.power_min_w), fastest, least_cycles]
    width = [log(clients.power_max_w / clients.power_min_w), slowest - fastest, movable]
    if limits.least_share is not None:
        low.append(limits.least_share / 2)
        width.append(2 * uploading)
    return Program(
        low=tuple(low),
        width=tuple(width),
        uploading=uploading,
        snr_per_w=clients.snr_per_w,
        gigacycles=jnp.maximum(clients.gigacycles, 1e-9),
        nat_s=limits.nat_s,
        deadline_s=limits.deadline_s,
        energy_coefficient=limits.energy_coefficient,
        spare_gigacycles=jnp.where(binding & (spare > 0), spare, 1),
        capacity_gigacycles=limits.server_ghz * limits.deadline_s,
        binding=binding,
        joined=clients.joined,
        leak_per_w=limits.leak_per_w,
        own_leak_per_w=limits.own_leak_per_w,
        waits_for=limits.waits_for,
        ending=limits.ending,
    )
