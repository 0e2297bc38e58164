"""What is fixed for a run, and what changes from round to round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jdtfl.data.dataset import Dataset
from jdtfl.game.cell import place_clients
from jdtfl.learning.models import initial_parameters
from jdtfl.learning.partition import Partition, partition
from jdtfl.learning.reputation import History
from jdtfl.numerics.precision import cast, dtype_of
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey
from jdtfl.radio.fading import Links, fresh_links
from jdtfl.radio.luck import is_shadowed, random_luck
from jdtfl.radio.path_loss import large_scale_gain
from jdtfl.settings import Settings


class World(NamedTuple):
    key: PRNGKeyArray
    distance_m: Float[Array, "M"]
    mean_gain: Float[Array, "M"]  # with path loss and shadowing
    poisoner: Bool[Array, "M"]
    partition: Partition


class State(NamedTuple):
    round: Scalar  # rounds that are done
    parameters: Any
    history: History
    links: Links


def make_world(key: PRNGKeyArray, settings: Settings, data: Dataset) -> World:
    settings = cast(settings, dtype_of(settings))
    luck = random_luck(key, settings.clients, dtype_of(settings), is_shadowed(settings))
    distance_m, samples = place_clients(luck, settings)
    # By rank, so that a larger share of poisoners keeps the smaller share's.
    lots, _ = client_uniforms(subkey(key, Purpose.POISONERS), settings.clients, jnp.float32)
    poisoners = jnp.floor(settings.poisoners * settings.clients * (1 + 1e-6) + 0.5)
    return World(
        key,
        distance_m,
        large_scale_gain(distance_m, luck.shadow, settings),
        jnp.argsort(jnp.argsort(lots)) < poisoners.astype(jnp.int32),
        partition(subkey(key, Purpose.PARTITION), samples.astype(jnp.int32), data, settings),
    )


def first_state(world: World, settings: Settings, data: Dataset) -> State:
    parameters = initial_parameters(
        subkey(world.key, Purpose.MODEL), data, settings, world.distance_m.dtype
    )
    links = fresh_links(subkey(world.key, Purpose.SCATTER), world.distance_m)
    return State(jnp.int32(0), parameters, History.first(settings.clients), links)
