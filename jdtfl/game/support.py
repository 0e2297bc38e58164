"""Which options a solver and an uplink serve. Any other is refused, or gets a note."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jdtfl.game.cell import CellArrays
from jdtfl.game.schemes import scheme_of
from jdtfl.numerics.retracing import with_methods_of
from jdtfl.settings import InputError, Settings
from jdtfl.settings.notes import note
from jdtfl.settings.watched import read_by_parts

Function = TypeVar("Function", bound=Callable[..., Any])


def check_subchannels(cell: CellArrays, settings: Settings) -> None:
    """Tracers pass unchecked, and give the status INVALID."""
    part, active = cell.subchannel, cell.active
    if part is None or any(isinstance(value, jax.core.Tracer) for value in (part, active)):
        return
    highest = np.where(True if active is None else active, part, 0).max()
    if highest >= settings.subchannels and scheme_of(settings).access == "noma":
        raise InputError(
            f"subchannel {highest:g} is out of range: they count from 0, and the setting "
            f"subchannels is {settings.subchannels}"
        )


def checking_subchannels(jitted: Function) -> Function:
    """A jitted function of a cell and its settings, with a look at their values first."""

    @functools.wraps(jitted)
    def checked(cell: CellArrays, settings: Settings, *more: Any, **named: Any) -> Any:
        check_subchannels(cell, settings)
        return jitted(cell, settings, *more, **named)

    return with_methods_of(jitted, checked)


def note_unused_coupling(cell: CellArrays, settings: Settings) -> None:
    if cell.coupling is None:
        return
    if (access := scheme_of(settings).access) != "noma":
        note(f"under {access} no two clients share a band, so only the coupling's diagonal counts")
        return
    if settings.subchannels > 1:
        note("the coupling counts only between clients on the same sub-channel")
    if "sic_residual" in settings.nonzero and "sic_residual" not in read_by_parts(settings):
        note("sic_residual cannot affect the results: the coupling replaces the SIC rule")


def note_unused(cell: CellArrays, settings: Settings) -> None:
    note_unused_coupling(cell, settings)
    access = scheme_of(settings).access
    if access != "noma" and (settings.subchannels > 1 or cell.subchannel is not None):
        note(f"sub-channels cannot affect the results: they are for NOMA, not for {access}")


def note_other_solver(settings: Settings) -> None:
    if settings.scheme == "fdma" and settings.solver != "optimal":
        note(
            f"solver={settings.solver!r} cannot share out the band, so scheme='fdma' is solved "
            "by solver='optimal'"
        )
