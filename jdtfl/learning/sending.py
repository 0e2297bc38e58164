"""From what the clients have trained to what the server receives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.stragglers import Service
from jdtfl.learning.accounting import statistics_bits
from jdtfl.learning.attacks import attack_of
from jdtfl.learning.compression import compress
from jdtfl.learning.trainers import Shares, Trained, Trainers
from jdtfl.learning.uplink import Schedule
from jdtfl.learning.uploads import Uploads
from jdtfl.learning.world import round_key
from jdtfl.numerics.streams import Purpose
from jdtfl.settings.parts import Plugin
from jdtfl.settings.stateful import Memory

# Any server drops an upload that is not a number, or whose distances and logits could overflow.
# The limit lies above every built-in attack, which the defences must meet on their own.
_LARGEST_ENTRY = 1e8


class Received(NamedTuple):
    uploads: Uploads  # those that arrived and are usable
    service: Service
    bits: Float[Array, "N"] | Scalar
    usable: Bool[Array, "N"]
    residuals: Float[Array, "M P"] | None


def _is_usable(rows: Float[Array, "N _"]) -> Bool[Array, "N"]:
    return (jnp.abs(rows) < _LARGEST_ENTRY).all(1)


def send(
    trainers: Trainers,
    trained: Trained,
    shares: Shares,
    planned: Schedule,
    left_j: Float[Array, "N"] | None,
    memory: Memory,
) -> Received:
    """Poisoners tamper first, since their uploads must pass the compressor like any other."""
    state, world, settings = trainers.state, trainers.world, trainers.settings
    service, residuals, bits = planned.service, state.residuals, jnp.asarray(settings.model_bits)
    local = jnp.where(service.arrived, shares.local.astype(trained.update.dtype), 0)
    honest = Uploads(trained.update, local, service.arrived, shares.client)
    key = round_key(world, state, Purpose.ATTACK)
    updates = attack_of(settings)(key, honest, shares.poisoned, settings, memory)
    usable = _is_usable(updates)
    if trained.statistics is not None:
        usable &= _is_usable(trained.statistics)

    if settings.compressor != "none":
        meant = updates if residuals is None else updates + residuals[shares.client]
        sent = honest._replace(updates=meant).only(service.arrived & usable)
        key = round_key(world, state, Purpose.COMPRESSION)
        updates, sizes = compress(key, sent, settings, memory)
        usable &= ~sent.present | _is_usable(updates)
        # A built-in compressor's size is always the planned one.
        if settings.accounting == "actual" and isinstance(settings.compressor, Plugin):
            is_size = (sizes >= 0) & (sizes < jnp.inf)
            true_bits = jnp.where(sent.present & is_size, sizes + statistics_bits(state), bits)
            service = planned.as_sent(true_bits / bits, left_j)
            invalid = service.invalid | (sent.present & usable & ~is_size).any()
            service, bits = service._replace(invalid=invalid), true_bits
        if residuals is not None:
            went = (service.arrived & usable)[:, None]
            held = jnp.where(went, meant - updates, residuals[shares.client])
            residuals = residuals.at[shares.client].set(held)

    uploads = honest._replace(updates=updates).only(service.arrived & usable)
    return Received(uploads, service, bits, usable, residuals)
