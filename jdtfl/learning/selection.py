"""Client selection: a policy gives every client a score, and the highest N take part."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.learning.channel import RoundChannel
from jdtfl.learning.reputation import reputation
from jdtfl.learning.state import Scenario, State, round_key
from jdtfl.numerics.streams import Purpose
from jdtfl.settings import Settings
from jdtfl.settings.parts import Plugin, checked_array
from jdtfl.settings.stateful import Memory
from jdtfl.settings.tracked_settings import call_part


class Candidates(NamedTuple):
    """What the server knows of all M clients before a round.

    Only a user's own policy gets the fields from `last_loss` on.

    Attributes:
        reputation: The reputations Z of equation (16).
        staleness: The rounds since each client was last selected, from 1.
        positive_share: The degree of positive interactions, equation (15).
        gain: This round's linear power gains.
        samples: The data sizes D.
        round: The number of this round, from 0.
        last_loss: The mean training loss behind each client's last upload.
        last_update_norm: The norm of that upload.
        energy_spent_j: The energy that each has spent so far.
        energy_left_j: The energy in its battery, or inf without batteries.
        uploads: The number of its uploads that have reached the server.
        age: The rounds since the last of those, from 1.
    """

    reputation: Float[Array, "M"]
    staleness: Int[Array, "M"]
    positive_share: Float[Array, "M"]
    gain: Float[Array, "M"]
    samples: Int[Array, "M"]
    round: Scalar
    last_loss: Float[Array, "M"] | None = None
    last_update_norm: Float[Array, "M"] | None = None
    energy_spent_j: Float[Array, "M"] | None = None
    energy_left_j: Float[Array, "M"] | None = None
    uploads: Int[Array, "M"] | None = None
    age: Int[Array, "M"] | None = None


def by_reputation(
    key: PRNGKeyArray, candidates: Candidates, settings: Settings
) -> Float[Array, "M"]:
    """Score by reputation, as the paper does."""
    return candidates.reputation


def uniform(key: PRNGKeyArray, candidates: Candidates, settings: Settings) -> Float[Array, "M"]:
    """Score at random."""
    return jax.random.uniform(key, candidates.gain.shape, jnp.float32)


def round_robin(key: PRNGKeyArray, candidates: Candidates, settings: Settings) -> Int[Array, "M"]:
    """Score so that the clients take turns, N at a time."""
    first = candidates.round * settings.resolved("selected") % settings.clients
    return -((jnp.arange(settings.clients, dtype=jnp.int32) - first) % settings.clients)


def best_channel(
    key: PRNGKeyArray, candidates: Candidates, settings: Settings
) -> Float[Array, "M"]:
    """Score by this round's channel gain."""
    return candidates.gain


SELECTIONS = {
    "reputation": by_reputation,
    "uniform": uniform,
    "round_robin": round_robin,
    "best_channel": best_channel,
}


def top_clients(
    key: PRNGKeyArray,
    candidates: Candidates,
    settings: Settings,
    memory: Memory | None = None,
    depleted: Bool[Array, "M"] | None = None,
) -> tuple[Int[Array, "N"], Bool[Array, "N"] | None]:
    """Return the N clients with the highest scores under `settings.selection`.

    Ties go to the staler client, then to the lower number. Whatever their scores, `depleted`
    clients come after the others. A client that scores −inf, or has no samples, never takes part.

    Returns:
        The clients' numbers, and a mask of those that take part, or None if all always do.
    """
    what = f"selection {settings.selection}"
    scores = call_part("selection", SELECTIONS, settings, memory, key=key, candidates=candidates)
    scores = checked_array(
        f"the scores of {what}", scores, candidates.gain.shape, candidates.gain.dtype
    )
    excluded = (scores == -jnp.inf) | (candidates.samples == 0)
    sorted_last = [excluded] if depleted is None else [depleted, excluded]
    order = jnp.lexsort((-candidates.staleness, -scores, *sorted_last))
    selected = order[: settings.resolved("selected")].astype(jnp.int32)
    # A run is refused if fewer than N clients have samples, so only a user's scores leave a gap.
    return selected, ~excluded[selected] if isinstance(settings.selection, Plugin) else None


class Cohort(NamedTuple):
    """The clients that are selected for a round.

    Attributes:
        clients: Their numbers.
        cell: Their gains, data sizes and energies. A place that no client took is not `active`.
        poisoned: Whether each attacks in this round.
        depleted: Whether its battery is depleted, or None without batteries.
        reputation: The reputations of all M clients before the round.
    """

    clients: Int[Array, "N"]
    cell: CellArrays
    poisoned: Bool[Array, "N"]
    depleted: Bool[Array, "N"] | None
    reputation: Float[Array, "M"]


def _candidates(
    state: State, scenario: Scenario, gain: Float[Array, "M"], settings: Settings
) -> Candidates:
    history, ledger, samples = state.history, state.ledger, scenario.partition.sizes
    candidates = Candidates(
        reputation=reputation(history, samples, settings),
        staleness=history.staleness,
        positive_share=history.positive_share(),
        gain=gain,
        samples=samples,
        round=state.round,
    )
    if ledger is None:
        return candidates
    return candidates._replace(
        last_loss=ledger.optimistic_fill(ledger.loss),
        last_update_norm=ledger.optimistic_fill(ledger.update_norm),
        energy_spent_j=ledger.spent_j,
        energy_left_j=ledger.left_j(scenario.battery_j),
        uploads=ledger.uploads,
        age=ledger.age,
    )


def select_clients(
    state: State, scenario: Scenario, channel: RoundChannel, settings: Settings, memory: Memory
) -> Cohort:
    """Select the round's N clients, and form their cell."""
    candidates = _candidates(state, scenario, channel.gain, settings)
    depleted = None if state.ledger is None or scenario.battery_j is None else state.ledger.flat
    key = round_key(scenario, state, Purpose.SELECTION)
    clients, active = top_clients(key, candidates, settings, memory, depleted)

    def of_selected(values: Array | None) -> Any:
        return None if values is None else values[clients]

    cell = CellArrays(
        gain=candidates.gain[clients],
        samples=candidates.samples[clients].astype(channel.gain.dtype),
        active=active,
        key=round_key(scenario, state, Purpose.SCHEME),
        subchannel=of_selected(channel.subchannel),
        coupling=None if channel.coupling is None else channel.coupling[clients][:, clients],
        clients=clients,
        energy_spent_j=of_selected(candidates.energy_spent_j),
        energy_left_j=of_selected(candidates.energy_left_j),
    )
    start_round = settings.attack_start_round
    attack_is_on = (state.round + 1).astype(channel.gain.dtype) >= start_round
    poisoned = scenario.poisoner[clients] & cell.selected & attack_is_on
    return Cohort(clients, cell, poisoned, of_selected(depleted), candidates.reputation)
