"""Who can afford a round, and what it costs each client."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.stragglers import Plan, Service, carry_out, free_service, plan_round
from jdtfl.numerics.loops import until
from jdtfl.settings import Settings
from jdtfl.settings.stateful import Memory


class Schedule(NamedTuple):
    """A round as it is settled before anyone trains."""

    plan: Plan | None  # the ideal scheme needs none
    service: Service
    sat_out: Bool[Array, "N"]  # for lack of energy; such a client has no twin either
    refused_j: Float[Array, "N"]  # what the round would have cost it

    def as_sent(self, stretch: Float[Array, "N"], left_j: Float[Array, "N"] | None) -> Service:
        """With uploads of `stretch` times the planned size. An empty battery cuts one off."""
        if self.plan is None:
            return self.service
        service = carry_out(self.plan, stretch)
        arrived, energy_j = self.service.arrived & service.arrived, service.client_energy_j
        if left_j is not None:
            arrived &= (energy_j <= left_j) | (stretch <= 1)
            energy_j = jnp.minimum(energy_j, left_j)
        return service._replace(arrived=arrived, client_energy_j=energy_j, energy_j=energy_j.sum())


def _within_batteries(
    cell: CellArrays, flat: Bool[Array, "N"], settings: Settings, memory: Memory
) -> Schedule:
    """The client that falls furthest short leaves, and the others play again without its signal."""

    def step(progress: tuple[Schedule, Scalar]) -> tuple[Schedule, Scalar]:
        _, _, sat_out, refused_j = progress[0]
        plan = plan_round(cell.replace(active=cell.selected & ~sat_out), settings, memory)
        service = carry_out(plan)
        energy_j, left_j = service.client_energy_j, jnp.asarray(cell.energy_left_j)
        short = ~sat_out & (energy_j > left_j)
        furthest = jnp.where(short, left_j / jnp.where(short, energy_j, 1), 2).argmin()
        leaves = short & (jnp.arange(len(short), dtype=furthest.dtype) == furthest)
        refused_j = jnp.where(leaves, energy_j, refused_j)
        return Schedule(plan, service, sat_out | leaves, refused_j), ~short.any()

    sat_out, nothing = flat & cell.selected, jnp.zeros_like(cell.gain)
    first = Schedule(None, free_service(cell), sat_out, nothing), jnp.array(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, first)[0].plan)
    return until(lambda progress: progress[1], step, (first[0]._replace(plan=blank), first[1]))[0]


def schedule(
    cell: CellArrays, flat: Bool[Array, "N"] | None, settings: Settings, memory: Memory
) -> Schedule:
    """`flat` is None without batteries."""
    nobody, nothing = jnp.zeros(cell.gain.shape, bool), jnp.zeros_like(cell.gain)
    if settings.scheme == "ideal":
        return Schedule(None, free_service(cell), nobody, nothing)
    if flat is None:
        plan = plan_round(cell, settings, memory)
        return Schedule(plan, carry_out(plan), nobody, nothing)
    return _within_batteries(cell, flat, settings, memory)
