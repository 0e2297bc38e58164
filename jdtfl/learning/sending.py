"""From what the clients have trained to what the server receives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.stragglers import Service
from jdtfl.learning.accounting import Bits, charged_bits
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


class Prepared(NamedTuple):
    """A round once its resources are allocated and its clients have trained."""

    planned: Schedule
    planned_bits: Bits
    shares: Shares
    trained: Trained


class Outgoing(NamedTuple):
    """The uploads as they leave the clients."""

    uploads: Uploads
    usable: Bool[Array, "N"]
    bits: Bits
    held_back: Float[Array, "N P"] | None  # by the compressor
    invalid: Scalar  # a size is negative or not finite


class Received(NamedTuple):
    uploads: Uploads  # those that arrived and are usable
    service: Service
    bits: Bits
    usable: Bool[Array, "N"]
    residuals: Float[Array, "M P"] | None


def _is_usable(rows: Float[Array, "N _"]) -> Bool[Array, "N"]:
    return (jnp.abs(rows) < _LARGEST_ENTRY).all(1)


def outgoing(
    trainers: Trainers, prepared: Prepared, sending: Bool[Array, "N"], memory: Memory
) -> Outgoing:
    """Poisoners tamper first, since their uploads must pass the compressor like any other.

    A client that sends nothing usable keeps its planned size.
    """
    state, world, settings = trainers.state, trainers.world, trainers.settings
    _, bits, shares, trained = prepared
    local = jnp.where(sending, shares.local.astype(trained.update.dtype), 0)
    honest = Uploads(trained.update, local, sending, shares.client)
    key = round_key(world, state, Purpose.ATTACK)
    meant = attack_of(settings)(key, honest, shares.poisoned, settings, memory)
    usable = _is_usable(meant)
    if trained.statistics is not None:
        usable &= _is_usable(trained.statistics)
    if settings.compressor == "none":
        return Outgoing(honest._replace(updates=meant), usable, bits, None, jnp.array(False))

    if state.residuals is not None:
        meant += state.residuals[shares.client]
    given = honest._replace(updates=meant).only(sending & usable)
    updates, sizes = compress(round_key(world, state, Purpose.COMPRESSION), given, settings, memory)
    usable &= ~given.present | _is_usable(updates)
    is_size = (sizes >= 0) & (sizes < jnp.inf)
    is_known = given.present & is_size
    is_known = is_known if bits.ndim else is_known.any()
    return Outgoing(
        honest._replace(updates=updates),
        usable,
        jnp.where(is_known, charged_bits(sizes, state, settings), bits),
        meant - updates,
        (given.present & usable & ~is_size).any(),
    )


def send(
    trainers: Trainers, prepared: Prepared, left_j: Float[Array, "N"] | None, memory: Memory
) -> Received:
    """Upload within the deadline and the energy that is `left_j` in the batteries."""
    service, residuals = prepared.planned.service, trainers.state.residuals
    sent = outgoing(trainers, prepared, service.arrived, memory)
    # A built-in compressor's size is always the planned one.
    if isinstance(trainers.settings.compressor, Plugin):
        stretch = jnp.broadcast_to(sent.bits / prepared.planned_bits, service.arrived.shape)
        service = prepared.planned.as_sent(stretch, left_j)
        service = service._replace(invalid=service.invalid | sent.invalid)
    arrived, clients = service.arrived & sent.usable, prepared.shares.client
    if residuals is not None and sent.held_back is not None:
        held = jnp.where(arrived[:, None], sent.held_back, residuals[clients])
        residuals = residuals.at[clients].set(held)
    return Received(sent.uploads.only(arrived), service, sent.bits, sent.usable, residuals)
