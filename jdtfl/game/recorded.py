"""Cells from links that a user has recorded, with whatever the settings add to them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jdtfl.game.cell import Cell, faded_cell, for_users, place_clients
from jdtfl.numerics.batching import along_clients
from jdtfl.numerics.precision import cast, dtype_of
from jdtfl.numerics.streams import Purpose, client_choices, subkey
from jdtfl.radio.luck import Luck, is_shadowed, random_luck
from jdtfl.radio.path_loss import mean_gain, shadowed
from jdtfl.settings import Settings
from jdtfl.settings.per_client import fitted
from jdtfl.settings.schema import CLIENT_LIMITS, DRAWING

Recorded = Mapping[str, Any]  # as `Channels.links` has them, but for some clients


def from_pool(key: PRNGKeyArray, clients: int, links: int) -> Int[Array, "N"]:
    """Distinct links, all equally likely. A larger cell from the same key holds the smaller.

    They are the first of a Fisher–Yates shuffle. Each is traced back through the earlier swaps, so
    the pool itself is never shuffled.
    """
    numbers = jnp.arange(clients, dtype=jnp.int32)
    swapped = numbers + client_choices(subkey(key, Purpose.POOL), links - numbers)

    def undo(places: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        number, other = swap
        return jnp.where((numbers > number) & (places == other), number, places), None

    return along_clients(undo, swapped, (numbers, swapped), reverse=True)[0]


def large_scale(
    recorded: Recorded, luck: Luck, settings: Settings
) -> tuple[Float[Array, "M"], Float[Array, "M"]]:
    """Each client's distance, which is NaN if it is unknown, and its gain before any fading."""
    distance_m = recorded.get("distance_m", jnp.full_like(luck.place, jnp.nan))
    gain = recorded["gain"] if "gain" in recorded else mean_gain(distance_m, settings)
    return distance_m, shadowed(gain, luck.shadow, settings)


def own_limits(recorded: Recorded, settings: Settings) -> dict[str, Array]:
    """The limits that were recorded. An empty one takes the setting."""
    given = {name: recorded[name] for name in CLIENT_LIMITS if name in recorded}
    return {n: jnp.where(jnp.isnan(own), getattr(settings, n), own) for n, own in given.items()}


def own_subchannels(recorded: Recorded, settings: Settings) -> Float[Array, "N"] | None:
    return recorded.get("subchannel") if settings.subchannels > 1 else None


def recorded_cell(key: PRNGKeyArray, recorded: Recorded, settings: Settings) -> Cell:
    """Sizes, shadowing and fading are those of the random cell with this key."""
    clients, dtype = settings.selected, dtype_of(settings)
    settings = cast(fitted(settings, clients, DRAWING), dtype)
    luck = random_luck(key, clients, dtype, is_shadowed(settings))
    samples = recorded.get("samples", place_clients(luck, settings)[1])
    cell = faded_cell(key, luck, *large_scale(recorded, luck, settings), samples, settings)
    if cell.model_bits is not None:
        settings = settings.replace(model_bits=cell.model_bits)
    own = own_limits(recorded, settings) | {"subchannel": own_subchannels(recorded, settings)}
    return for_users(cell.replace(**own))
