"""A cell's clients in the order of decoding: sub-channel by sub-channel, the strongest first."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jdtfl.game.cell import MASKS, PER_CLIENT, TOLD, CellArrays
from jdtfl.game.schemes import scheme_of
from jdtfl.radio.order import decoding_rank, to_callers_order, to_decoding_order
from jdtfl.settings import InputError, Settings
from jdtfl.settings.per_client import fitted, rearranged
from jdtfl.settings.schema import GAME


def _reordered(cell: CellArrays, rank: Int[Array, "N"]) -> CellArrays:
    names = (*PER_CLIENT, *TOLD)
    fields = {name: value for name in names if (value := getattr(cell, name)) is not None}
    coupling = cell.coupling
    if coupling is not None:
        coupling = to_decoding_order(to_decoding_order(coupling.T, rank).T, rank)
    return CellArrays(**to_decoding_order(fields, rank), key=cell.key, coupling=coupling)


def by_gain(cell: CellArrays) -> tuple[CellArrays, Int[Array, "N"]]:
    """The cell sorted and in one floating-point type, and each client's place in it."""
    if cell.gain.ndim != 1:
        raise InputError(
            f"this takes one cell, but gain has shape {cell.gain.shape}: "
            "for a batch use jax.vmap, as in jax.vmap(solve, (0, None))"
        )
    dtype = jnp.float64 if cell.gain.dtype == jnp.float64 else jnp.float32
    types = dict.fromkeys(MASKS, bool) | {"clients": jnp.int32}
    fields = {
        name: jnp.asarray(value, types.get(name, dtype))
        for name in (*PER_CLIENT, *TOLD, "coupling")
        if (value := getattr(cell, name)) is not None
    }
    rank = decoding_rank(fields["gain"], cell.selected)
    return _reordered(CellArrays(**fields, key=cell.key), rank), rank


def _dealt(clients: int, parts: int) -> list[int]:
    """Out and back again, from the strongest on, which pairs strong with weak."""
    return [min(n % (2 * parts), -(n + 1) % (2 * parts)) for n in range(clients)]


def by_subchannel(
    cell: CellArrays, settings: Settings
) -> tuple[CellArrays, Int[Array, "N"] | None]:
    """A cell sorted `by_gain` with each sub-channel's clients together, and their new places."""
    if settings.subchannels == 1 or scheme_of(settings).access != "noma":
        return cell, None
    part = cell.subchannel
    if part is None:
        part = jnp.array(_dealt(len(cell.gain), settings.subchannels), cell.gain.dtype)
    rank = decoding_rank(settings.subchannels - part, cell.selected)
    return _reordered(cell.replace(subchannel=part), rank), rank


def in_decoding_order(
    cell: CellArrays, settings: Settings
) -> tuple[CellArrays, Settings, Int[Array, "N"]]:
    """The cell and the settings' values for each client in that order, and each client's place."""
    ordered, rank = by_gain(cell)
    ordered, regrouped = by_subchannel(ordered, settings)
    if regrouped is not None:
        rank = to_callers_order(regrouped, rank)
    settings = rearranged(
        fitted(settings, len(rank), GAME),
        len(rank),
        lambda values: to_decoding_order(jnp.asarray(values), rank),
    )
    return ordered, settings, rank
