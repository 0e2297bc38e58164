"""Checks of a cell against its settings, with errors and with notes on what is unused."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jdtfl.game.cell import CellArrays
from jdtfl.game.schemes import scheme_of
from jdtfl.game.uplinks import UPLINKS
from jdtfl.numerics.retracing import with_jit_methods
from jdtfl.settings import InputError, Settings
from jdtfl.settings.tracked_settings import read_by_parts
from jdtfl.settings.values import access_of
from jdtfl.system.messages import note

Function = TypeVar("Function", bound=Callable[..., Any])


def check_subchannels(cell: CellArrays, settings: Settings) -> None:
    """Raise if a sub-channel is out of range. A traced one gives the status INVALID instead."""
    subchannel, active = cell.subchannel, cell.active
    if subchannel is None or any(
        isinstance(value, jax.core.Tracer) for value in (subchannel, active)
    ):
        return
    highest = np.where(True if active is None else active, subchannel, 0).max()
    if highest >= settings.subchannels and scheme_of(settings).uplink.has_subchannels:
        raise InputError(
            f"subchannel {highest:g} is out of range: they count from 0, and the setting "
            f"subchannels is {settings.subchannels}"
        )


def checking_subchannels(jitted: Function) -> Function:
    """Decorate a jitted function of a cell and settings, to `check_subchannels` before tracing."""

    @functools.wraps(jitted)
    def checked_first(cell: CellArrays, settings: Settings, *more: Any, **named: Any) -> Any:
        check_subchannels(cell, settings)
        return jitted(cell, settings, *more, **named)

    return with_jit_methods(jitted, checked_first)


def note_unused_coupling(cell: CellArrays, settings: Settings) -> None:
    """Give a note if some of the cell's coupling has no effect, or the rule that it replaces."""
    if cell.coupling is None:
        return
    if (uplink := scheme_of(settings).uplink).is_analogue:
        return  # It is refused there.
    if not uplink.uses_sic:
        note(
            f"under {uplink.name} no two clients share a band, so only the coupling's "
            "diagonal counts"
        )
        return
    if settings.subchannels > 1:
        note("the coupling counts only between clients on the same sub-channel")
    is_given = {
        "sic_residual": "sic_residual" in settings.nonzero,
        "decoding_order": settings.decoding_order != "gain",
        "decoding_rank": cell.decoding_rank is not None,
    }
    for name in is_given:
        if is_given[name] and name not in read_by_parts(settings):
            note(f"{name} cannot affect the results: the coupling replaces the SIC rule")


def note_unused_subchannels(settings: Settings) -> None:
    """Give a note if the uplink has no sub-channels, for a user who has given some."""
    if (access := access_of(settings)) is None or not UPLINKS[access].has_subchannels:
        note(
            "sub-channels cannot affect the results: they are for NOMA and over the air, not for "
            f"{access or settings.scheme}"
        )


def note_unused_fields(cell: CellArrays, settings: Settings) -> None:
    """Give a note on each optional field of the cell that has no effect on this uplink."""
    note_unused_coupling(cell, settings)
    uplink = scheme_of(settings).uplink
    if settings.subchannels > 1 or cell.subchannel is not None:
        note_unused_subchannels(settings)
    if cell.decoding_rank is not None and not uplink.has_order():
        note(f"decoding_rank cannot affect the results: it is for NOMA and TDMA, not {uplink.name}")
    if cell.aggregation_weight is not None and cell.clients is None and not uplink.is_analogue:
        note("aggregation_weight cannot affect the results: only a sum over the air reads it")


def note_other_solver(settings: Settings) -> None:
    """Give a note if FDMA replaces the chosen solver by the optimal one."""
    if settings.scheme == "fdma" and settings.solver != "optimal":
        note(
            f"solver={settings.solver!r} cannot allocate bandwidth, so scheme='fdma' is solved "
            "by solver='optimal'"
        )
