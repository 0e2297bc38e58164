"""One round of the paper's whole system, and a whole run of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jdtfl.data.dataset import Dataset
from jdtfl.game.cell import CellArrays, upload_sizes
from jdtfl.game.stragglers import serve
from jdtfl.learning.attacks import attack_of
from jdtfl.learning.defences import defend
from jdtfl.learning.local import cross_entropy, predict
from jdtfl.learning.reputation import reputation
from jdtfl.learning.selection import Candidates, select
from jdtfl.learning.trainers import Shares, Trainers
from jdtfl.learning.uploads import Uploads, weighted_mean
from jdtfl.learning.workload import Workload, guessed_workload
from jdtfl.learning.world import State, World, first_state, make_world
from jdtfl.numerics.paths import tuned
from jdtfl.numerics.precision import cast
from jdtfl.numerics.streams import Purpose, subkey
from jdtfl.radio.fading import evolved_links, fading_of
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.per_client import fitted, rearranged

# Cross-entropy starts near log(classes). No run comes back from this.
_DIVERGED_LOSS = 1e6
# Any server drops an upload that is not a number, or whose distances and logits could overflow.
# The limit lies above every built-in attack, which the defences must meet on their own.
_LARGEST_ENTRY = 1e8


class Record(NamedTuple):
    """What happened in one round."""

    accuracy: Float[Array, "*rounds"]  # on the test set, after the round
    loss: Float[Array, "*rounds"]
    latency_s: Float[Array, "*rounds"]
    energy_j: Float[Array, "*rounds"]
    selected: Int[Array, "*rounds N"]  # client numbers
    straggled: Bool[Array, "*rounds N"]
    rejected: Bool[Array, "*rounds N"]
    poisoned: Bool[Array, "*rounds N"]  # the client was attacking
    reputation: Float[Array, "*rounds M"]  # before the round
    diverged: Bool[Array, "*rounds"]
    invalid: Bool[Array, "*rounds"]  # a plugged-in scheme broke a limit, or samples are too few


def run_round(
    state: State, world: World, settings: Settings, data: Dataset, workload: Workload | None = None
) -> tuple[State, Record]:
    workload = workload or guessed_workload(settings, len(data.train_labels))
    settings, data = cast(settings, world.mean_gain.dtype), jax.tree.map(jnp.asarray, data)
    history, sizes, dtype = state.history, world.partition.sizes, world.mean_gain.dtype

    def key(purpose: Purpose) -> Array:
        return subkey(world.key, purpose, state.round + 1)

    links = evolved_links(
        key(Purpose.SCATTER), state.links, jnp.asarray(settings.fading_correlation)
    )
    fading, coupling = fading_of(key(Purpose.FADING), links, world.mean_gain, settings)
    gain = world.mean_gain * fading
    standing, trust = reputation(history, sizes, settings), history.positive_share()
    candidates = Candidates(standing, history.staleness, trust, gain, sizes, state.round)
    selected = select(key(Purpose.SELECTION), candidates, settings)

    # From here on, a setting's values for each client are those of the selected ones.
    forgiveness = settings.forgiveness
    if (model_bits := upload_sizes(world.key, len(sizes), settings)) is not None:
        settings = settings.replace(model_bits=model_bits)
    settings = rearranged(settings, len(sizes), lambda values: values[selected])
    samples = sizes[selected].astype(dtype)
    coupling = None if coupling is None else coupling[selected][:, selected]
    cell = CellArrays(gain[selected], samples, key=key(Purpose.SCHEME), coupling=coupling)
    service = serve(cell, settings)
    mapped = jnp.clip(jnp.round(service.twin_ratio * samples), 0, samples).astype(jnp.int32)
    poisoned = world.poisoner[selected]
    poisoned &= (state.round + 1).astype(dtype) >= settings.attack_start_round
    shares = Shares(selected, mapped, sizes[selected] - mapped, poisoned)

    trainers = Trainers(state.parameters, state.round, world, data, settings, workload)
    local = shares.local.astype(dtype)
    honest = Uploads(
        trainers.client_updates(shares, service.arrived),
        jnp.where(service.arrived, local, 0),
        service.arrived,
    )
    updates = attack_of(settings)(key(Purpose.ATTACK), honest, poisoned, settings)
    usable = (jnp.abs(updates) < _LARGEST_ENTRY).all(1)
    present = service.arrived & usable
    if settings.defence == "oracle":
        present &= ~poisoned
    uploads = Uploads(
        jnp.where(present[:, None], updates, 0), jnp.where(present, local, 0), present
    )
    accepted, clients_update = defend(key(Purpose.DEFENCE), uploads, trainers.server(), settings)

    trusted = ~poisoned if settings.defence == "oracle" else trust[selected] > 0.5
    pooled = accepted | (~service.arrived & trusted)
    twin_weight = jnp.where(pooled, mapped.astype(dtype) + settings.twin_size_error, 0).sum()
    local_weight = jnp.where(accepted, local, 0).sum()
    weights = jnp.stack([local_weight, jnp.where((pooled & (mapped > 0)).any(), twin_weight, 0)])
    # (3), divided by the weights of what is really aggregated.
    updates = jnp.stack([clients_update, trainers.twin_update(shares, pooled)])
    parameters = trainers.moved(weighted_mean(updates, weights))

    logits = predict(parameters, data.test_images, data, settings)
    loss, rejected = cross_entropy(logits, data.test_labels).mean(), service.arrived & ~accepted
    record = Record(
        accuracy=(logits.argmax(1).astype(jnp.int32) == data.test_labels).mean(dtype=dtype),
        loss=loss,
        latency_s=service.latency_s,
        energy_j=service.energy_j,
        selected=selected,
        straggled=~service.arrived,
        rejected=rejected,
        poisoned=poisoned,
        reputation=standing,
        diverged=~(loss < _DIVERGED_LOSS) | (~usable & ~poisoned).any(),
        invalid=service.invalid | (world.partition.shortfall > 0),
    )
    history = history.after(selected, accepted, rejected, forgiveness)
    return State(state.round + 1, parameters, history, links), record


@jax.jit
@tuned
def simulate(key: PRNGKeyArray, settings: Settings, data: Dataset) -> tuple[Any, Record]:
    """A whole run as a pure function: the final parameters, and a `Record` stacked over rounds.

    `jax.vmap(simulate, (0, None, None))` runs many seeds at once. Nothing is checked or saved, so
    look at `diverged` and `invalid`. `train` does both for you.
    """
    settings = fitted(settings, settings.clients, SPECS)
    world = make_world(key, settings, data)
    state, records = jax.lax.scan(
        lambda state, _: run_round(state, world, settings, data),
        first_state(world, settings, data),
        length=settings.resolved("rounds"),
    )
    return state.parameters, records
