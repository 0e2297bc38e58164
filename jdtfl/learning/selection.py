"""Client selection: a policy gives every client a score, and the highest N take part."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.checks import note_unused_subchannels
from jdtfl.game.downlink import downlink_times_s
from jdtfl.game.schemes import scheme_of
from jdtfl.learning.accounting import foreseen_bits
from jdtfl.learning.channel import RoundChannel
from jdtfl.learning.policies import SELECTIONS, Candidates, Choice
from jdtfl.learning.reputation import reputation
from jdtfl.learning.state import Scenario, State, round_key
from jdtfl.numerics.streams import Purpose
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import Plugin, checked_array
from jdtfl.settings.stateful import Memory
from jdtfl.settings.tracked_settings import call_part
from jdtfl.settings.unused_settings import note_unused

_LIMITS = ("freq_min_hz", "freq_max_hz", "power_max_w", "twin_max_ratio", "cycles_per_sample")
_UNWEIGHTED_RULES = ("median", "trimmed_mean", "multi_krum", "geometric_median", "fltrust")


def choose(
    key: PRNGKeyArray, candidates: Candidates, settings: Settings, memory: Memory | None = None
) -> Choice:
    """Call the policy that `settings.selection` chooses, and check what it returns."""
    what, gain = f"selection {settings.selection}", candidates.gain
    answer = call_part("selection", SELECTIONS, settings, memory, key=key, candidates=candidates)
    choice = answer if isinstance(answer, Choice) else Choice(answer)
    if choice.weight is not None and settings.defence in _UNWEIGHTED_RULES:
        raise InputError(
            f"{what} returns weights, but defence {settings.defence} takes none. Choose a defence "
            "that averages, such as none or roni"
        )
    if choice.subchannel is not None:
        note_unused_subchannels(settings)
        if settings.pairing != "rank":
            note_unused("pairing", f"{what} gives the sub-channels")

    def checked(name: str, values: Any) -> Array:
        return checked_array(f"the {name}s of {what}", values, gain.shape, gain.dtype)

    optional = {"weight": choice.weight, "subchannel": choice.subchannel}
    given = {name: checked(name, values) for name, values in optional.items() if values is not None}
    return Choice(checked("score", choice.score), **given)


def top_clients(
    scores: Float[Array, "M"],
    candidates: Candidates,
    settings: Settings,
    depleted: Bool[Array, "M"] | None = None,
) -> tuple[Int[Array, "N"], Bool[Array, "N"] | None]:
    """Return the N clients with the highest scores.

    Ties go to the staler client, then to the lower number. Whatever their scores, `depleted`
    clients come after the others. A client that scores −inf, or has no samples, never takes part.

    Returns:
        The clients' numbers, and a mask of those that take part, or None if all always do.
    """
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
        cell: Their gains, data sizes and energies, and any weights from the policy. A place that no
            client took is not `active`.
        poisoned: Whether each attacks in this round.
        depleted: Whether its battery is depleted, or None without batteries.
        reputation: The reputations of all M clients before the round.
        all_samples: The sum of D + ε over all M clients, which a policy's weights refer to.
    """

    clients: Int[Array, "N"]
    cell: CellArrays
    poisoned: Bool[Array, "N"]
    depleted: Bool[Array, "N"] | None
    reputation: Float[Array, "M"]
    all_samples: Scalar

    @property
    def has_invalid_weight(self) -> Scalar:
        """Whether the policy gave a client that takes part a weight below 0, or not finite."""
        if (weight := self.cell.aggregation_weight) is None:
            return jnp.array(False)
        return ~((weight >= 0) & (weight < jnp.inf)).all()


def _has_twins(settings: Settings) -> bool:
    return settings.scheme != "ideal" and scheme_of(settings).twin


def _candidates(
    state: State, scenario: Scenario, channel: RoundChannel, settings: Settings
) -> Candidates:
    history, ledger, samples = state.history, state.ledger, scenario.partition.sizes
    candidates = Candidates(
        reputation=reputation(history, samples, settings),
        staleness=history.staleness,
        positive_share=history.positive_share(),
        gain=channel.gain,
        samples=samples,
        round=state.round,
    )
    if ledger is None:
        return candidates
    everyone, zeros = CellArrays(channel.gain, samples), jnp.zeros_like(channel.gain)
    limits = {name: everyone.per_client(name, settings) for name in _LIMITS}
    downlink_s = downlink_times_s(everyone, settings)
    return candidates._replace(
        last_loss=ledger.optimistic_fill(ledger.loss),
        last_update_norm=ledger.optimistic_fill(ledger.update_norm),
        energy_spent_j=ledger.spent_j,
        energy_left_j=ledger.left_j(scenario.battery_j),
        uploads=ledger.uploads,
        age=ledger.age,
        distance_m=channel.distance_m,
        model_bits=zeros + foreseen_bits(state, scenario, settings),
        downlink_s=zeros if downlink_s is None else downlink_s,
        **limits | ({} if _has_twins(settings) else {"twin_max_ratio": zeros}),
    )


def _all_samples(samples: Float[Array, "M"], settings: Settings) -> Scalar:
    is_mapped = (jnp.asarray(settings.twin_max_ratio) > 0) & _has_twins(settings)
    return (samples + jnp.where(is_mapped, settings.twin_size_error, 0)).sum()


def select_clients(
    state: State, scenario: Scenario, channel: RoundChannel, settings: Settings, memory: Memory
) -> Cohort:
    """Select the round's N clients, and form their cell."""
    candidates = _candidates(state, scenario, channel, settings)
    depleted = None if state.ledger is None or scenario.battery_j is None else state.ledger.flat
    choice = choose(round_key(scenario, state, Purpose.SELECTION), candidates, settings, memory)
    clients, active = top_clients(choice.score, candidates, settings, depleted)
    samples = candidates.samples.astype(channel.gain.dtype)

    def of_selected(values: Array | None) -> Any:
        return None if values is None else values[clients]

    cell = CellArrays(
        gain=channel.gain[clients],
        samples=samples[clients],
        active=active,
        key=round_key(scenario, state, Purpose.SCHEME),
        subchannel=of_selected(
            channel.subchannel if choice.subchannel is None else choice.subchannel
        ),
        coupling=None if channel.coupling is None else channel.coupling[clients][:, clients],
        clients=clients,
        energy_spent_j=of_selected(candidates.energy_spent_j),
        energy_left_j=of_selected(candidates.energy_left_j),
        # The model is broadcast whole, whatever size the game later takes for the uploads.
        downlink_s=of_selected(downlink_times_s(CellArrays(channel.gain, samples), settings)),
    )
    if choice.weight is not None:
        cell = cell.replace(aggregation_weight=jnp.where(cell.selected, choice.weight[clients], 0))
    if isinstance(settings.delivery, Plugin):
        cell = cell.replace(
            distance_m=channel.distance_m[clients], phase_rad=channel.phase_rad[clients]
        )
    start_round = settings.attack_start_round
    attack_is_on = (state.round + 1).astype(channel.gain.dtype) >= start_round
    poisoned = scenario.poisoner[clients] & cell.selected & attack_is_on
    all_samples = _all_samples(samples, settings)
    return Cohort(
        clients, cell, poisoned, of_selected(depleted), candidates.reputation, all_samples
    )
