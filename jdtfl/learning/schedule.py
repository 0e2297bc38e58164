"""The schedule of a round: the game's allocation, for the clients whose batteries can afford it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.stragglers import RoundCosts, RoundPlan, execute_plan, no_costs, plan_round
from jdtfl.numerics.loops import iterate_until
from jdtfl.settings import Settings
from jdtfl.settings.stateful import Memory


class Schedule(NamedTuple):
    """A round as it is planned before anyone trains.

    Attributes:
        plan: The game's allocation, or None under the ideal scheme.
        costs: Its costs, if every upload has the planned size.
        sat_out: Whether a client stays out for lack of energy. Such a client has no twin either.
        refused_j: What the round would have cost such a client.
    """

    plan: RoundPlan | None
    costs: RoundCosts
    sat_out: Bool[Array, "N"]
    refused_j: Float[Array, "N"]

    def costs_at_true_sizes(
        self, size_ratio: Float[Array, "N"], left_j: Float[Array, "N"] | None
    ) -> RoundCosts:
        """Return the costs of uploads that are `size_ratio` times as large as planned.

        A longer upload is cut off once it has used the energy that is `left_j` in the battery.
        """
        if self.plan is None:
            return self.costs
        costs = execute_plan(self.plan, size_ratio)
        arrived, energy_j = self.costs.arrived & costs.arrived, costs.client_energy_j
        if left_j is not None:
            arrived &= (energy_j <= left_j) | (size_ratio <= 1)
            energy_j = jnp.minimum(energy_j, left_j)
        return costs._replace(arrived=arrived, client_energy_j=energy_j, energy_j=energy_j.sum())


def _within_batteries(
    cell: CellArrays, depleted: Bool[Array, "N"], settings: Settings, memory: Memory
) -> Schedule:
    """Solve the game again and again, each time without the client that is shortest of energy."""

    def step(progress: tuple[Schedule, Scalar]) -> tuple[Schedule, Scalar]:
        last, _ = progress
        plan = plan_round(cell.replace(active=cell.selected & ~last.sat_out), settings, memory)
        costs = execute_plan(plan)
        energy_j, left_j = costs.client_energy_j, jnp.asarray(cell.energy_left_j)
        is_short = ~last.sat_out & (energy_j > left_j)
        affordable_share = jnp.where(is_short, left_j / jnp.where(is_short, energy_j, 1), 2)
        shortest = affordable_share.argmin()
        leaves = is_short & (jnp.arange(len(is_short), dtype=shortest.dtype) == shortest)
        refused_j = jnp.where(leaves, energy_j, last.refused_j)
        return Schedule(plan, costs, last.sat_out | leaves, refused_j), ~is_short.any()

    first = Schedule(None, no_costs(cell), depleted & cell.selected, jnp.zeros_like(cell.gain))
    is_done = jnp.array(False)
    # The loop's state needs a plan of the right structure from its start.
    shapes, _ = jax.eval_shape(step, (first, is_done))
    first = first._replace(plan=jax.tree.map(jnp.zeros_like, shapes.plan))
    return iterate_until(lambda progress: progress[1], step, (first, is_done))[0]


def make_schedule(
    cell: CellArrays, depleted: Bool[Array, "N"] | None, settings: Settings, memory: Memory
) -> Schedule:
    """Solve the game for a round's clients. `depleted` is None if they have no batteries."""
    nobody, zeros = jnp.zeros(cell.gain.shape, bool), jnp.zeros_like(cell.gain)
    if settings.scheme == "ideal":
        return Schedule(None, no_costs(cell), nobody, zeros)
    if depleted is None:
        plan = plan_round(cell, settings, memory)
        return Schedule(plan, execute_plan(plan), nobody, zeros)
    return _within_batteries(cell, depleted, settings, memory)
