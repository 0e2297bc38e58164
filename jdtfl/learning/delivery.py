"""The way from the clients to the server: attack, compression and delivery."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.stragglers import RoundCosts
from jdtfl.learning.accounting import Bits, charged_bits
from jdtfl.learning.attacks import attack_of
from jdtfl.learning.compression import compress
from jdtfl.learning.round_context import LocalResult, RoundContext, SampleSplit
from jdtfl.learning.schedule import Schedule
from jdtfl.learning.selection import Cohort
from jdtfl.learning.state import round_key
from jdtfl.learning.uploads import Uploads
from jdtfl.numerics.streams import Purpose
from jdtfl.settings.parts import Plugin
from jdtfl.settings.stateful import Memory

# Any server drops an upload that is not a number, or whose distances and logits could overflow.
# The limit lies above every built-in attack, which the defences must meet on their own.
_LARGEST_ENTRY = 1e8


class Outgoing(NamedTuple):
    """The uploads as they leave the clients.

    Attributes:
        uploads: The updates, after any attack and compression.
        usable: Whether all entries of an upload are numbers of a sane size.
        bits: The size of each upload, or of all.
        compression_error: What the compressor left out, or None without one.
        invalid: Whether a user's compressor gave a size that is negative or not finite.
    """

    uploads: Uploads
    usable: Bool[Array, "N"]
    bits: Bits
    compression_error: Float[Array, "N P"] | None
    invalid: Scalar


class Delivered(NamedTuple):
    """The uploads as the server receives them.

    Attributes:
        uploads: Those that arrived and are usable.
        costs: The round's true time and energy.
        straggled: Whether a client took part, but its upload missed the deadline.
        residuals: All clients' compression errors for the next round, under error feedback.
    """

    uploads: Uploads
    costs: RoundCosts
    straggled: Bool[Array, "N"]
    residuals: Float[Array, "M P"] | None


def _is_usable(rows: Float[Array, "N _"]) -> Bool[Array, "N"]:
    return (jnp.abs(rows) < _LARGEST_ENTRY).all(1)


def compress_uploads(
    context: RoundContext,
    split: SampleSplit,
    trained: LocalResult,
    sending: Bool[Array, "N"],
    planned_bits: Bits,
    memory: Memory,
) -> Outgoing:
    """Let the poisoners attack, and then compress all uploads alike.

    Args:
        context: The round.
        split: The clients and their numbers of local samples.
        trained: Their updates.
        sending: A mask of the clients that upload.
        planned_bits: The sizes that the allocation is for. A client that sends nothing usable keeps
            its planned size.
        memory: The states of `Stateful` parts.
    """
    state, scenario, _, settings = context
    weights = jnp.where(sending, split.local.astype(trained.update.dtype), 0)
    honest = Uploads(trained.update, weights, sending, split.client)
    attack_key = round_key(scenario, state, Purpose.ATTACK)
    intended = attack_of(settings)(attack_key, honest, split.poisoned, settings, memory)
    usable = _is_usable(intended)
    if trained.statistics is not None:
        usable &= _is_usable(trained.statistics)
    if settings.compressor == "none":
        return Outgoing(
            honest._replace(updates=intended), usable, planned_bits, None, jnp.array(False)
        )

    if state.residuals is not None:
        intended += state.residuals[split.client]
    uncompressed = honest._replace(updates=intended).only(sending & usable)
    compression_key = round_key(scenario, state, Purpose.COMPRESSION)
    updates, bits = compress(compression_key, uncompressed, settings, memory)
    usable &= ~uncompressed.present | _is_usable(updates)
    is_valid_size = (bits >= 0) & (bits < jnp.inf)
    has_size = uncompressed.present & is_valid_size
    has_size = has_size if planned_bits.ndim else has_size.any()
    return Outgoing(
        uploads=honest._replace(updates=updates),
        usable=usable,
        bits=jnp.where(has_size, charged_bits(bits, state, settings), planned_bits),
        compression_error=intended - updates,
        invalid=(uncompressed.present & usable & ~is_valid_size).any(),
    )


def deliver(
    context: RoundContext,
    cohort: Cohort,
    schedule: Schedule,
    planned_bits: Bits,
    outgoing: Outgoing,
) -> Delivered:
    """Send the uploads over the uplink, within the deadline and the batteries."""
    costs = schedule.costs
    # A built-in compressor's size is always the planned one.
    if isinstance(context.settings.compressor, Plugin):
        size_ratio = jnp.broadcast_to(outgoing.bits / planned_bits, costs.arrived.shape)
        costs = schedule.costs_at_true_sizes(size_ratio, cohort.cell.energy_left_j)
        costs = costs._replace(invalid=costs.invalid | outgoing.invalid)
    is_received = costs.arrived & outgoing.usable

    residuals = context.state.residuals
    if residuals is not None and outgoing.compression_error is not None:
        errors = jnp.where(
            is_received[:, None], outgoing.compression_error, residuals[cohort.clients]
        )
        residuals = residuals.at[cohort.clients].set(errors)
    straggled = cohort.cell.selected & ~costs.arrived & ~schedule.sat_out
    return Delivered(outgoing.uploads.only(is_received), costs, straggled, residuals)
