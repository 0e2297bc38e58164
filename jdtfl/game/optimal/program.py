"""The clients' problem as a convex program in boxed variables.

A client has three: x = log power, pace = 1 / frequency, and its local cycles. Each is held as a
position in its box, from 0 to 1, so a box of zero width needs no special case.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdtfl.game.problem import Problem
from jdtfl.numerics.batching import spread
from jdtfl.numerics.matrices import Matrix, Vector, times
from jdtfl.radio.rates import upload_time_s

POWER, PACE, CYCLES = range(3)
PerClient = Vector
PerPair = Matrix
PerCell = Float[Array, "*batch"]


class Program(NamedTuple):
    low: tuple[PerClient, PerClient, PerClient]
    width: tuple[PerClient, PerClient, PerClient]
    uploading: PerClient  # 1 or 0
    snr_per_w: PerClient
    gigacycles: PerClient
    nat_s: PerCell
    deadline_s: PerCell
    energy_coefficient: PerCell
    spare_gigacycles: PerCell  # the server's budget for what `width[CYCLES]` can move
    capacity_gigacycles: PerCell
    binding: Bool[Array, "*batch"]  # the budget cannot take every twin at v_max
    heard: PerPair | None  # the share of j's power that disturbs n; None for a plain chain
    waits_for: PerPair | None  # 1 where j's upload lies between n's computing and T


class Uplink(NamedTuple):
    """The radio side at some powers."""

    power_w: PerClient
    sinr: PerClient
    upload_s: PerClient
    busy_s: PerClient  # from the start of a client's upload to the end of the last that it precedes


def uplink_at(program: Program, power_w: PerClient, sinr: PerClient) -> Uplink:
    upload_s = program.uploading * upload_time_s(sinr, program.nat_s[None])
    busy_s = upload_s if program.waits_for is None else times(program.waits_for, upload_s)
    return Uplink(power_w, sinr, upload_s, busy_s)


class Limits(NamedTuple):
    """The few arrays that a program follows from. They may have a batch as trailing axes."""

    clients: Any  # as in the problem, with the lowest powers of the boxes
    nat_s: Array
    deadline_s: Array
    energy_coefficient: Array
    spare_gigacycles: Array
    server_ghz: Array
    binding: Array
    heard: Array | None
    waits_for: Array | None


def limits_of(problem: Problem, least_power_w: Float[Array, "N"]) -> Limits:
    clients = problem.clients
    power_low = jnp.minimum(
        jnp.maximum(clients.power_min_w, least_power_w / 2), clients.power_max_w
    )
    spare = jnp.maximum(problem.spare_gigacycles, 0)
    dense = problem.access == "tdma" or problem.sic_residual is not None
    return Limits(
        clients._replace(power_min_w=jnp.where(clients.uploading, power_low, clients.power_max_w)),
        problem.nat_s,
        problem.deadline_s,
        problem.energy_coefficient,
        spare,
        problem.server_ghz,
        binding=(clients.gigacycles * clients.ratio_max).sum() > spare,
        heard=problem.heard() if dense else None,
        waits_for=problem.waits_for() if problem.access == "tdma" else None,
    )


def program_of(limits: Limits) -> Program:
    """Boxes that hold every feasible allocation.

    They are trimmed, which scales the steps well, but never so far that a trimmed side could be
    active and take a share of a real constraint's multiplier.
    """
    limits = spread(limits, limits.binding.ndim)
    clients, spare, binding = limits.clients, limits.spare_gigacycles, limits.binding
    movable = clients.gigacycles * clients.ratio_max
    movable = jnp.where(binding[None], jnp.minimum(movable, 2 * spare[None]), 0)
    least_cycles = jnp.where(
        binding[None], clients.gigacycles - movable, clients.gigacycles * (1 - clients.ratio_max)
    )

    fastest = 1 / clients.freq_max_ghz
    slowest = 2 * limits.deadline_s[None] / jnp.maximum(least_cycles, 1e-9)
    slowest = jnp.clip(slowest, fastest, 1 / clients.freq_min_ghz)
    return Program(
        low=(jnp.log(clients.power_min_w), fastest, least_cycles),
        width=(jnp.log(clients.power_max_w / clients.power_min_w), slowest - fastest, movable),
        uploading=clients.uploading.astype(spare.dtype),
        snr_per_w=clients.snr_per_w,
        gigacycles=jnp.maximum(clients.gigacycles, 1e-9),
        nat_s=limits.nat_s,
        deadline_s=limits.deadline_s,
        energy_coefficient=limits.energy_coefficient,
        spare_gigacycles=jnp.where(binding & (spare > 0), spare, 1),
        capacity_gigacycles=limits.server_ghz * limits.deadline_s,
        binding=binding,
        heard=limits.heard,
        waits_for=limits.waits_for,
    )
