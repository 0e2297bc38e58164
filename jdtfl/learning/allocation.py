"""Allocating a round's resources and training its clients.

The allocation decides which samples a client trains on. With a user's compressor it also depends
on the result of that training, through the size of the upload.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.learning.accounting import Bits, charged_bits
from jdtfl.learning.compression import compress
from jdtfl.learning.network import value_count
from jdtfl.learning.sending import Prepared, outgoing
from jdtfl.learning.trainers import Shares, Trained, Trainers
from jdtfl.learning.uplink import Schedule, schedule
from jdtfl.learning.uploads import Uploads
from jdtfl.settings.parts import Plugin
from jdtfl.settings.stateful import Memory

# The first pass finds the sizes, and the second allocates for them. If that moves the twin ratios,
# the sizes move a little too, and a third pass follows them.
_MOST_PASSES = 3


class Participants(NamedTuple):
    cell: CellArrays
    poisoned: Bool[Array, "N"]
    flat: Bool[Array, "N"] | None  # None without batteries


class _Pass(NamedTuple):
    done: Scalar  # the number of passes, with this one
    prepared: Prepared
    training: Bool[Array, "N"]
    found_bits: Bits


def _allocated(
    trainers: Trainers, participants: Participants, bits: Bits, memory: Memory
) -> tuple[Schedule, Shares]:
    cell, poisoned, flat = participants
    planned = schedule(cell, flat, trainers.settings.replace(model_bits=bits), memory)
    mapped = jnp.round(planned.service.twin_ratio * cell.samples)
    mapped = jnp.clip(mapped, 0, cell.samples).astype(jnp.int32)
    local = cell.samples.astype(jnp.int32) - mapped
    return planned, Shares(jnp.asarray(cell.clients), mapped, local, poisoned)


def _bits_of_any_update(trainers: Trainers, cell: CellArrays, memory: Memory) -> Bits:
    """Return an upload's size, for a compressor whose size does not depend on the update."""
    state, settings = trainers.state, trainers.settings
    if settings.compressor == "none":
        return jnp.asarray(settings.model_bits)
    zeros = jnp.zeros((len(cell.gain), value_count(state.parameters)), cell.gain.dtype)
    uploads = Uploads(zeros, cell.samples, cell.selected, jnp.asarray(cell.clients))
    return charged_bits(compress(trainers.world.key, uploads, settings, memory)[1], state, settings)


def _for_true_sizes(trainers: Trainers, participants: Participants, memory: Memory) -> Prepared:
    """Allocate, train and compress in turn, until the planned sizes are those that result."""
    cell = participants.cell

    def one_pass(last: _Pass) -> _Pass:
        bits, is_first = last.found_bits, last.done == 0
        planned, shares = _allocated(trainers, participants, bits, memory)
        # At first even a straggler trains, since it may be none at its true size.
        training = jnp.where(is_first, cell.selected, planned.service.arrived)

        def train_and_compress() -> tuple[Trained, Bits]:
            trained = trainers.clients(shares, training)
            prepared = Prepared(planned, bits, shares, trained)
            return trained, outgoing(trainers, prepared, training, dict(memory)).bits

        is_same = (training == last.training) & (shares.mapped == last.prepared.shares.mapped)
        trained, found_bits = jax.lax.cond(
            ~is_first & is_same.all(), lambda: (last.prepared.trained, bits), train_and_compress
        )
        return _Pass(last.done + 1, Prepared(planned, bits, shares, trained), training, found_bits)

    def goes_on(last: _Pass) -> Scalar:
        differs = (last.found_bits != last.prepared.planned_bits).any()
        return (last.done < 2) | (differs & (last.done < _MOST_PASSES))

    like = jax.eval_shape(lambda: _bits_of_any_update(trainers, cell, dict(memory)))
    uncompressed = jnp.full(like.shape, trainers.settings.model_bits, like.dtype)
    shapes = jax.eval_shape(lambda: _for_sizes(trainers, participants, uncompressed, memory))
    first = _Pass(jnp.int32(0), jax.tree.map(jnp.zeros_like, shapes), cell.selected, uncompressed)
    return jax.lax.while_loop(goes_on, one_pass, first).prepared


def _for_sizes(
    trainers: Trainers, participants: Participants, bits: Bits, memory: Memory
) -> Prepared:
    planned, shares = _allocated(trainers, participants, bits, memory)
    return Prepared(planned, bits, shares, trainers.clients(shares, planned.service.arrived))


def allocate_and_train(trainers: Trainers, participants: Participants, memory: Memory) -> Prepared:
    """Play the game for the sizes that are really sent. `memory` stays as it is."""
    if isinstance(trainers.settings.compressor, Plugin):
        return _for_true_sizes(trainers, participants, memory)
    bits = _bits_of_any_update(trainers, participants.cell, memory)
    return _for_sizes(trainers, participants, bits, memory)
