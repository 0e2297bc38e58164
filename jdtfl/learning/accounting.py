"""The cycles and bits that a round is charged for: the paper's, or those that training takes."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jdtfl.game.cell import upload_sizes
from jdtfl.game.recorded import own_limits
from jdtfl.learning.compression import FLOAT_BITS, planned_bits
from jdtfl.learning.network import value_count
from jdtfl.learning.world import State, World, recorded_now, round_key
from jdtfl.numerics.precision import cast
from jdtfl.numerics.streams import Purpose
from jdtfl.settings import Settings
from jdtfl.settings.per_client import rearranged


def statistics_bits(state: State) -> float:
    """Batch statistics go with every upload, and are never compressed."""
    return float(FLOAT_BITS * value_count(state.statistics))


def charged(state: State, world: World, settings: Settings) -> Settings:
    """With the clients' own limits and sizes of upload. Under actual accounting, with every epoch's
    cycles and the model's uncompressed size."""
    drawn = upload_sizes(world.key, len(world.poisoner), cast(settings, world.mean_gain.dtype))
    if drawn is not None:
        settings = settings.replace(model_bits=drawn)
    settings = settings.replace(**own_limits(recorded_now(world, state), settings))
    if settings.accounting == "actual":
        settings = settings.replace(
            cycles_per_sample=settings.cycles_per_sample * settings.local_epochs,
            model_bits=FLOAT_BITS * value_count(state.parameters) + statistics_bits(state),
        )
    return cast(settings, world.mean_gain.dtype)


def of_selected(
    selected: Int[Array, "N"], state: State, world: World, settings: Settings
) -> Settings:
    """`charged` settings with the selected clients' own values, and the size of their uploads."""
    sizes, is_actual = world.partition.sizes, settings.accounting == "actual"
    settings = rearranged(settings, len(sizes), lambda values: values[selected])
    if not is_actual or settings.compressor == "none":
        return settings
    key, length = round_key(world, state, Purpose.COMPRESSION), value_count(state.parameters)
    samples = sizes[selected].astype(world.mean_gain.dtype)
    bits = planned_bits(key, selected, samples, length, settings, state.memory)
    return settings.replace(model_bits=jnp.maximum(bits + statistics_bits(state), 1))
