"""Cost trials on a user's channels: a draw from their pool, or one of their recorded cells."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.data.channels.channels import Channels
from jdtfl.engine import devices
from jdtfl.game.cell import Cell
from jdtfl.game.recorded import draw_from_pool, recorded_cell
from jdtfl.numerics.precision import precision_scope
from jdtfl.settings import Settings

_STARTS = "starts"


class Recording(NamedTuple):
    """What a kernel must be compiled for, of a user's channels.

    Attributes:
        columns: The names of their columns.
        links: Their number of links.
        cells: Their number of recorded cells, or None for a pool.
        ragged: Whether those cells differ in size.
    """

    columns: tuple[str, ...]
    links: int
    cells: int | None
    ragged: bool

    @classmethod
    def of(cls, channels: Channels) -> "Recording":
        """Return the description of some channels."""
        sizes, columns = channels.sizes, tuple(sorted(channels.links))
        if sizes is None:
            return cls(columns, len(channels), None, False)
        return cls(columns, len(channels), len(sizes), bool(sizes.min() < sizes.max()))


@functools.lru_cache(maxsize=2)
def on_devices(channels: Channels, precision: str) -> dict[str, Array]:
    """Return the table that `cell_at` reads, which is sent to the devices once for all calls."""
    table = {name: values.astype(precision) for name, values in channels.links.items()}
    if Recording.of(channels).ragged:
        table[_STARTS] = channels.starts.astype(np.int32)
    with precision_scope(precision):
        return devices.replicate(table)


def cell_at(
    recording: Recording, key: Array, number: Array, settings: Settings, table: Mapping[str, Any]
) -> Cell:
    """Return the cell of the trial with this key and this number."""
    clients, active = jnp.arange(settings.selected, dtype=jnp.int32), None
    if recording.cells is None:
        links = draw_from_pool(key, settings.selected, recording.links)
    else:
        # The last block may have trials beyond the last cell, which are not counted.
        number = jnp.minimum(number, np.uint32(recording.cells - 1)).astype(jnp.int32)
        links = number * settings.selected + clients
        if recording.ragged:
            first, stop = table[_STARTS][number], table[_STARTS][number + 1]
            links, active = jnp.minimum(first + clients, stop - 1), first + clients < stop
    own = {n: table[n].at[links].get(mode="promise_in_bounds") for n in recording.columns}
    cell = recorded_cell(key, own, settings)
    return cell if active is None else cell.replace(active=active)
