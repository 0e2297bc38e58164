"""Sorting a cell into its decoding order, sub-channel by sub-channel.

By default the strongest gain comes first. Equal gains keep the caller's order, and padding goes
last. What "best" leaves to the solver stays in the order of the gains here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jdtfl.game.arrangement import ORDER_RULES, places_by_subchannel, search_for, snake_pairing
from jdtfl.game.cell import MASK_FIELDS, PARTS_FIELDS, PER_CLIENT_FIELDS, CellArrays
from jdtfl.game.heterogeneity import with_values_of_cell
from jdtfl.game.problem import make_problem
from jdtfl.game.schemes import scheme_of
from jdtfl.numerics.precision import cast_settings
from jdtfl.numerics.ranking import (
    descending_rank,
    descending_rank_of_signed,
    from_ranked_order,
    pairs_to_ranked_order,
    to_ranked_order,
)
from jdtfl.numerics.streams import Purpose, subkey
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import Plugin, checked_array
from jdtfl.settings.per_client import map_client_values, with_checked_shapes
from jdtfl.settings.schema import GAME_SETTINGS
from jdtfl.settings.tracked_settings import call_part

# The rank of an `OrderedCell` takes any pytree of per-client arrays there and back.
to_decoding_order = to_ranked_order
to_callers_order = from_ranked_order

_PURPOSES = {"decoding_order": Purpose.DECODING_ORDER, "pairing": Purpose.PAIRING}


class OrderedCell(NamedTuple):
    """A sorted cell, with what follows its order.

    Attributes:
        cell: The clients. Any `decoding_rank` counts up from 0, or is NaN if it was invalid.
        settings: The settings, with any values for each client in the same order.
        rank: The place of each of the caller's clients.
    """

    cell: CellArrays
    settings: Settings
    rank: Int[Array, "N"]

    def replace(self, **fields: Any) -> "OrderedCell":
        """Return the same, with new values for some fields of the cell."""
        return self._replace(cell=self.cell.replace(**fields))

    def moved_to(self, places: Int[Array, "N"]) -> "OrderedCell":
        """Return the same clients at other places."""
        cell = _reordered(self.cell, places)
        if (given := cell.decoding_rank) is not None:
            cell = cell.replace(
                decoding_rank=0 * given + jnp.arange(len(places), dtype=given.dtype)
            )
        rank = to_callers_order(places, self.rank)
        return OrderedCell(cell, _reordered_settings(self.settings, places), rank)

    def as_chosen(
        self, places: Int[Array, "N"] | None, subchannel: Int[Array, "N"] | None
    ) -> "OrderedCell":
        """Return the cell at a solver's places and sub-channels, as far as it had the choice."""
        cell = self.cell
        if (search := search_for(cell, self.settings, scheme_of(self.settings).uplink)) is None:
            return self
        assert places is not None
        if search.pairing:
            assert subchannel is not None
            cell = cell.replace(subchannel=subchannel.astype(cell.gain.dtype))
        if cell.decoding_rank is None:
            cell = cell.replace(decoding_rank=jnp.zeros_like(cell.gain))
        return self._replace(cell=cell).moved_to(places)


def _reordered(cell: CellArrays, rank: Int[Array, "N"]) -> CellArrays:
    names = (*PER_CLIENT_FIELDS, *PARTS_FIELDS)
    fields = {name: value for name in names if (value := getattr(cell, name)) is not None}
    coupling = None if cell.coupling is None else pairs_to_ranked_order(cell.coupling, rank)
    return CellArrays(**to_decoding_order(fields, rank), key=cell.key, coupling=coupling)


def _reordered_settings(settings: Settings, rank: Int[Array, "N"]) -> Settings:
    return map_client_values(
        settings, len(rank), lambda values: to_decoding_order(jnp.asarray(values), rank)
    )


def sort_by_gain(cell: CellArrays) -> tuple[CellArrays, Int[Array, "N"]]:
    """Return the cell by descending gain and in one floating-point type, and each client's rank."""
    if cell.gain.ndim != 1:
        raise InputError(
            f"this takes one cell, but gain has shape {cell.gain.shape}: "
            "for a batch use jax.vmap, as in jax.vmap(solve, (0, None))"
        )
    dtype = jnp.float64 if cell.gain.dtype == jnp.float64 else jnp.float32
    types = dict.fromkeys(MASK_FIELDS, bool) | {"clients": jnp.int32}
    fields = {
        name: jnp.asarray(value, types.get(name, dtype))
        for name in (*PER_CLIENT_FIELDS, *PARTS_FIELDS, "coupling")
        if (value := getattr(cell, name)) is not None
    }
    rank = descending_rank(fields["gain"], cell.selected)
    return _reordered(CellArrays(**fields, key=cell.key), rank), rank


def _call_user_part(
    name: str, answer: str, cell: CellArrays, settings: Settings
) -> Float[Array, "N"]:
    """Return the number that a user's `decoding_order` or `pairing` gives each client."""
    key = None if cell.key is None else subkey(cell.key, _PURPOSES[name])
    settings = cast_settings(settings, cell.gain.dtype)
    values = call_part(name, {}, settings, key=key, cell=scheme_of(settings).filled(cell, settings))
    what = f"the {answer} of {name} {getattr(settings, name)}"
    return checked_array(what, values, cell.gain.shape, cell.gain.dtype)


def _subchannels(cell: CellArrays, settings: Settings) -> Float[Array, "N"] | None:
    """Return the sub-channels of a cell that is sorted by gain, unless the solver chooses them."""
    if cell.subchannel is not None or settings.pairing == "best":
        return cell.subchannel
    if settings.pairing == "rank":
        return jnp.array(snake_pairing(len(cell.gain), settings.subchannels), cell.gain.dtype)
    return _call_user_part("pairing", "sub-channels", cell, settings)


def _priorities(cell: CellArrays, settings: Settings) -> Float[Array, "N"] | None:
    """Return each client's priority, or None to keep the order of the gains. NaN marks a fault."""
    if (rank := cell.decoding_rank) is not None:
        holders = ((rank[None] == rank[:, None]) & cell.selected[None]).sum(1)
        is_valid = (rank >= 0) & (rank < len(rank)) & (rank == jnp.floor(rank)) & (holders == 1)
        return jnp.where(is_valid, -rank, jnp.nan)
    if isinstance(settings.decoding_order, Plugin):
        return _call_user_part("decoding_order", "priorities", cell, settings)
    if settings.decoding_order not in ORDER_RULES:
        return None
    scheme, settings = scheme_of(settings), cast_settings(settings, cell.gain.dtype)
    return ORDER_RULES[settings.decoding_order](
        make_problem(cell, settings, scheme.uplink, scheme.twin)
    )


def arrange(
    cell: CellArrays, settings: Settings, rank: Int[Array, "N"] | None = None
) -> OrderedCell:
    """Put a cell that is sorted by gain into its decoding order.

    `rank` is from that sorting, or None if the caller has the clients in this order.
    """
    unmoved = jnp.arange(len(cell.gain), dtype=jnp.int32)
    settings = with_values_of_cell(settings, cell)
    uplink, places = scheme_of(settings).uplink, None
    is_hybrid = uplink.subchannel_count(settings) > 1
    if is_hybrid:
        cell = cell.replace(subchannel=_subchannels(cell, settings))
    if not uplink.has_order(coupled=cell.coupling is not None):
        cell = cell.replace(decoding_rank=None)
    elif (priority := _priorities(cell, settings)) is not None:
        places = descending_rank_of_signed(jax.lax.stop_gradient(priority), cell.selected)
        cell = cell.replace(
            decoding_rank=jnp.where(jnp.isnan(priority), jnp.nan, jnp.zeros_like(priority))
        )
    if is_hybrid and cell.subchannel is not None:
        within = unmoved if places is None else places
        places = places_by_subchannel(within, cell.subchannel, settings.subchannels, cell.selected)
    ordered = OrderedCell(cell, settings, unmoved if rank is None else rank)
    return ordered if places is None else ordered.moved_to(places)


def in_decoding_order(cell: CellArrays, settings: Settings) -> OrderedCell:
    """Sort a caller's cell into the order of decoding."""
    cell, rank = sort_by_gain(cell)
    settings = with_checked_shapes(settings, len(rank), GAME_SETTINGS)
    return arrange(cell, _reordered_settings(settings, rank), rank)
