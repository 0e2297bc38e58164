"""One round of the paper's whole system, and a whole run of them."""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jdtfl.data.channels.checks import given_gains
from jdtfl.data.dataset import Dataset, implied_by_data
from jdtfl.game.cell import CellArrays
from jdtfl.game.recorded import own_subchannels
from jdtfl.learning.accounting import charged, server_energy_j
from jdtfl.learning.aggregation import aggregate
from jdtfl.learning.allocation import Participants, allocate_and_train
from jdtfl.learning.local import cross_entropy
from jdtfl.learning.network import network_of
from jdtfl.learning.record import Record
from jdtfl.learning.reputation import reputation
from jdtfl.learning.selection import Candidates, select
from jdtfl.learning.sending import send
from jdtfl.learning.trainers import Trainers
from jdtfl.learning.world import State, World, first_state, make_world, recorded_now, round_key
from jdtfl.numerics.batching import keeping_loops
from jdtfl.numerics.retracing import Trace, jit_with_parts
from jdtfl.numerics.streams import Purpose
from jdtfl.radio.fading import evolved_links, fading_of
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.implied import with_implied
from jdtfl.settings.per_client import fitted, rearranged
from jdtfl.settings.plain import has_plugins

# Cross-entropy starts near log(classes). No run comes back from this.
_DIVERGED_LOSS = 1e6


def _candidates(
    state: State, world: World, gain: Float[Array, "M"], settings: Settings
) -> Candidates:
    history, ledger, sizes = state.history, state.ledger, world.partition.sizes
    standing, trust = reputation(history, sizes, settings), history.positive_share()
    known = Candidates(standing, history.staleness, trust, gain, sizes, state.round)
    if ledger is None:
        return known
    return known._replace(
        last_loss=ledger.hopefully(ledger.loss),
        last_update_norm=ledger.hopefully(ledger.update_norm),
        energy_spent_j=ledger.spent_j,
        energy_left_j=ledger.left_j(world.battery_j),
        uploads=ledger.uploads,
        age=ledger.age,
    )


def _cell(
    key: PRNGKeyArray,
    selected: Int[Array, "N"],
    active: Bool[Array, "N"] | None,
    candidates: Candidates,
    coupling: Float[Array, "M M"] | None,
) -> CellArrays:
    own = jax.tree.map(lambda values: values[selected] if values.ndim else values, candidates)
    return CellArrays(
        own.gain,
        own.samples.astype(own.gain.dtype),
        active=active,
        key=key,
        coupling=None if coupling is None else coupling[selected][:, selected],
        clients=selected,
        energy_spent_j=own.energy_spent_j,
        energy_left_j=own.energy_left_j,
    )


@keeping_loops()
def run_round(
    state: State, world: World, settings: Settings, data: Dataset
) -> tuple[State, Record]:
    settings, data = charged(state, world, settings), jax.tree.map(jnp.asarray, data)
    ledger, memory, dtype = state.ledger, dict(state.memory), world.mean_gain.dtype

    def key(purpose: Purpose) -> Array:
        return round_key(world, state, purpose)

    correlation = jnp.asarray(settings.fading_correlation)
    links = evolved_links(key(Purpose.SCATTER), state.links, correlation)
    recorded = recorded_now(world, state)
    mean_gain = recorded.get("gain", world.mean_gain)
    placed = links._replace(distance_m=recorded.get("distance_m", links.distance_m))
    fading, coupling = fading_of(key(Purpose.FADING), placed, mean_gain, settings, memory)
    candidates = _candidates(state, world, mean_gain * fading, settings)
    flat = None if ledger is None or world.battery_j is None else ledger.flat
    selected, active = select(key(Purpose.SELECTION), candidates, settings, memory, flat)

    # From here on, a setting's values for each client are those of the selected ones.
    forgiveness = settings.forgiveness
    settings = rearranged(settings, len(world.poisoner), lambda values: values[selected])
    cell = _cell(key(Purpose.SCHEME), selected, active, candidates, coupling)
    if (subchannel := own_subchannels(recorded, settings)) is not None:
        cell = cell.replace(subchannel=subchannel[selected])
    poisoned = world.poisoner[selected] & cell.selected
    poisoned &= (state.round + 1).astype(dtype) >= settings.attack_start_round
    participants = Participants(cell, poisoned, None if flat is None else flat[selected])

    trainers = Trainers(state, world, network_of(settings, data, dtype), settings)
    planned, _, shares, trained = prepared = allocate_and_train(trainers, participants, memory)
    memory |= planned.plan.memory if planned.plan else {}
    received = send(trainers, prepared, cell.energy_left_j, memory)
    uploads, service = received.uploads, received.service
    straggled = cell.selected & ~service.arrived & ~planned.sat_out
    learnt, combined = aggregate(trainers, trained, shares, uploads, straggled, memory)
    accepted = combined.accepted[:-1]

    logits = trainers.network.predict(learnt.variables(), data.test_images)
    loss, rejected = cross_entropy(logits, data.test_labels).mean(), service.arrived & ~accepted
    record = Record(
        accuracy=(logits.argmax(1).astype(jnp.int32) == data.test_labels).mean(dtype=dtype),
        loss=loss,
        latency_s=service.latency_s,
        energy_j=service.energy_j,
        selected=jnp.where(cell.selected, selected, -1),
        straggled=straggled,
        rejected=rejected,
        poisoned=poisoned,
        reputation=candidates.reputation,
        diverged=~(loss < _DIVERGED_LOSS) | (~received.usable & ~poisoned).any(),
        invalid=service.invalid | (world.partition.shortfall > 0),
        client_energy_j=service.client_energy_j,
        upload_bits=jnp.where(service.arrived, received.bits, 0).sum(),
        server_energy_j=server_energy_j(service.twin_cycles, settings),
        twin_share=combined.twin_share,
        aggregated=combined.exists,
    )
    if ledger is not None and trained.loss is not None:
        left_j = ledger.left_j(world.battery_j)[selected]
        ledger = ledger.after_paying(selected, service.client_energy_j, planned.refused_j, left_j)
        norms = jnp.linalg.norm(uploads.updates, axis=1)
        ledger = ledger.after_hearing(selected, uploads.present, trained.loss, norms)
        if world.battery_j is not None:
            record = record._replace(
                sat_out=planned.sat_out,
                flat=ledger.flat[selected] & cell.selected,
                energy_left_j=ledger.left_j(world.battery_j).sum(),
            )
    return learnt._replace(
        round=state.round + 1,
        history=state.history.after(selected, cell.selected, accepted, rejected, forgiveness),
        links=links,
        residuals=received.residuals,
        ledger=ledger,
        memory=memory,
    ), record


def _own_parts(key: Any, settings: Settings, data: Dataset, channels: Any = None) -> Trace | None:
    """Trace the whole run, if a user's part is in it."""
    if not has_plugins(settings):
        return None
    run = functools.partial(inspect.unwrap(simulate))  # as a new function, which JAX traces anew
    return lambda: jax.make_jaxpr(run)(key, settings, data, channels)


@jit_with_parts(_own_parts)
def simulate(
    key: PRNGKeyArray, settings: Settings, data: Dataset, channels: Any = None
) -> tuple[Any, Record]:
    """A whole run as a pure function: the final parameters, and a `Record` stacked over rounds.

    Of a model with batch statistics or other state, all variables come back, by collection.
    `jax.vmap(simulate, (0, None, None))` runs many seeds at once. Nothing is checked or saved, so
    look at `diverged` and `invalid`. `train` does both for you.

    `channels` are linear gains or complex amplitudes, as a pool or as (rounds, M). As in `train`,
    they get no fading unless the settings name one.
    """
    links = None
    if channels is not None:
        settings, links = given_gains(settings, jnp.asarray(channels))
    settings = with_implied(settings, implied_by_data([data], [settings]))
    settings = fitted(settings, settings.clients, SPECS)
    world = make_world(key, settings, data, links)
    state, records = jax.lax.scan(
        lambda state, _: run_round(state, world, settings, data),
        first_state(world, settings, data),
        length=settings.resolved("rounds"),
    )
    variables = state.variables()
    return variables if len(variables) > 1 else state.parameters, records
