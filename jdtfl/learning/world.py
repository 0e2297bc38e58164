"""What is fixed for a run, and what changes from round to round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jdtfl.data.dataset import Dataset
from jdtfl.game.cell import place_clients
from jdtfl.game.recorded import Recorded, from_pool, large_scale
from jdtfl.learning.ledger import Ledger, keeps_ledger
from jdtfl.learning.modules import PARAMETERS, STATISTICS, Variables
from jdtfl.learning.network import network_of, value_count
from jdtfl.learning.optimisers import (
    clocks_in,
    observe_optimisers,
    optimiser_of,
    server_optimiser_of,
)
from jdtfl.learning.partition import Partition, partition
from jdtfl.learning.reputation import History
from jdtfl.numerics.precision import cast, dtype_of
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey
from jdtfl.radio.fading import Links, fresh_links
from jdtfl.radio.luck import Luck, is_shadowed, random_luck
from jdtfl.radio.path_loss import large_scale_gain
from jdtfl.settings import InputError, Settings
from jdtfl.settings.stateful import Memory
from jdtfl.settings.watched import first_memory

MAX_RESIDUAL_VALUES = 2**30


class World(NamedTuple):
    key: PRNGKeyArray
    distance_m: Float[Array, "M"]
    mean_gain: Float[Array, "M"]  # with path loss and shadowing
    poisoner: Bool[Array, "M"]
    partition: Partition
    battery_j: Float[Array, "M"] | None
    # Of a user's channels, each as (rounds, M), or as (1, M) if it does not change.
    recorded: Recorded | None = None


class State(NamedTuple):
    """What a run does not use is None or empty, and so has no place in its checkpoint."""

    round: Scalar  # rounds that are done
    parameters: Any
    history: History
    links: Links
    statistics: Any  # BatchNorm's
    constants: Variables  # the model's other collections
    clocks: list[Scalar]  # the steps that the optimiser's schedules have counted
    server: Any  # the state of its optimiser
    residuals: Float[Array, "M P"] | None  # what compression has held back
    ledger: Ledger | None
    memory: Memory

    def variables(self, parameters: Any = None, statistics: Any = None) -> Variables:
        """The global model's, with any others in their place."""
        found = {PARAMETERS: self.parameters if parameters is None else parameters}
        if self.statistics is not None:
            found[STATISTICS] = self.statistics if statistics is None else statistics
        return found | self.constants


def round_key(world: World, state: State, purpose: Purpose) -> PRNGKeyArray:
    """For the round that follows `state`."""
    return subkey(world.key, purpose, state.round + 1)


def _batteries_j(key: PRNGKeyArray, settings: Settings) -> Float[Array, "M"] | None:
    if settings.battery_j is None:
        return None
    uniform, _ = client_uniforms(key, settings.clients, dtype_of(settings))
    return settings.battery_j * (1 + settings.battery_spread * (2 * uniform - 1))


def _of_run(key: PRNGKeyArray, links: Recorded, luck: Luck, settings: Settings) -> Recorded:
    """From a pool, or from (rounds, M) arrays. The gains have their path loss and shadowing."""
    rounds = {name: jnp.asarray(values, dtype_of(settings)) for name, values in links.items()}
    if (some := next(iter(rounds.values()))).ndim == 1:
        drawn = from_pool(key, settings.clients, len(some))
        rounds = {name: values[drawn][None] for name, values in rounds.items()}
    distance_m, gain = jax.vmap(lambda own: large_scale(own, luck, settings))(rounds)
    return rounds | {
        "gain": gain,
        "distance_m": distance_m if "distance_m" in rounds else distance_m[:1],
    }


def recorded_now(world: World, state: State) -> Recorded:
    """For the round that follows `state`."""
    rounds = world.recorded or {}
    return {name: own[jnp.minimum(state.round, len(own) - 1)] for name, own in rounds.items()}


def make_world(
    key: PRNGKeyArray, settings: Settings, data: Dataset, links: Recorded | None = None
) -> World:
    settings = cast(settings, dtype_of(settings))
    luck = random_luck(key, settings.clients, dtype_of(settings), is_shadowed(settings))
    distance_m, samples = place_clients(luck, settings)
    if links is None:
        recorded, mean_gain = None, large_scale_gain(distance_m, luck.shadow, settings)
    else:
        recorded = _of_run(key, links, luck, settings)
        distance_m, mean_gain = recorded["distance_m"][0], recorded["gain"][0]
        samples = recorded["samples"][0] if "samples" in recorded else samples
    # By rank, so that a larger share of poisoners keeps the smaller share's.
    lots, _ = client_uniforms(subkey(key, Purpose.POISONERS), settings.clients, jnp.float32)
    poisoners = jnp.floor(settings.poisoners * settings.clients * (1 + 1e-6) + 0.5)
    return World(
        key,
        distance_m,
        mean_gain,
        jnp.argsort(jnp.argsort(lots)) < poisoners.astype(jnp.int32),
        partition(subkey(key, Purpose.PARTITION), samples.astype(jnp.int32), data, settings),
        _batteries_j(subkey(key, Purpose.BATTERY), settings),
        recorded,
    )


def _no_residuals(length: int, settings: Settings) -> Float[Array, "M P"] | None:
    if not settings.error_feedback or settings.compressor == "none":
        return None
    if settings.clients * length > MAX_RESIDUAL_VALUES:
        raise InputError(
            f"error_feedback keeps clients × the model's {length:,} parameters, which is past the "
            f"limit of {MAX_RESIDUAL_VALUES:,}"
        )
    return jnp.zeros((settings.clients, length), dtype_of(settings))


def first_state(world: World, settings: Settings, data: Dataset) -> State:
    dtype = world.distance_m.dtype
    settings = cast(settings, dtype)
    variables = network_of(settings, data, dtype).first_variables(subkey(world.key, Purpose.MODEL))
    parameters, server = variables.pop(PARAMETERS), server_optimiser_of(settings)
    observe_optimisers(parameters, settings)
    return State(
        round=jnp.int32(0),
        parameters=parameters,
        history=History.first(settings.clients),
        links=fresh_links(subkey(world.key, Purpose.SCATTER), world.distance_m),
        statistics=variables.pop(STATISTICS, None),
        constants=variables,
        clocks=clocks_in(optimiser_of(settings).init(parameters)),
        server=server and server.init(parameters),
        residuals=_no_residuals(value_count(parameters), settings),
        ledger=Ledger.first(settings.clients, dtype) if keeps_ledger(settings) else None,
        memory=first_memory(settings, value_count(parameters)),
    )
