"""The allocation schemes: who shares the band how, and who picks power, frequency and ratio."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jdtfl.game.cell import Cell
from jdtfl.game.leader import algorithm_2
from jdtfl.game.optimal.solver import optimum
from jdtfl.game.problem import Access, problem_of
from jdtfl.game.result import Decision
from jdtfl.radio.streams import client_uniforms
from jdtfl.settings import InputError, Settings


@dataclasses.dataclass(frozen=True)
class Scheme:
    """`allocate(key, cell, settings)` with the uplink that it is judged on.

    It gets the clients in decoding order, and returns their (power_w, freq_hz, twin_ratio).
    """

    allocate: Callable[[Any, Cell, Settings], Any]
    access: Access = "noma"
    twin: bool = True


def _game(access: Access, twin: bool) -> Scheme:
    def allocate(key: Array | None, cell: Cell, settings: Settings) -> Decision:
        problem = problem_of(cell, settings, access, twin)
        if settings.solver == "optimal" or access == "tdma":
            return optimum(problem)
        check_cost_settings(settings)
        return algorithm_2(problem, settings.start, iterate=settings.solver == "dinkelbach")

    return Scheme(allocate, access, twin)


def _random(key: Array | None, cell: Cell, settings: Settings) -> Decision:
    if key is None:
        raise InputError("scheme='random' needs a key: pass solve(cell, settings, key=...)")
    power, freq = client_uniforms(key, len(cell.gain), cell.gain.dtype)
    ratio, _ = client_uniforms(key, len(cell.gain), cell.gain.dtype, pair=1)

    def between(least: str, most: str, uniform: Array) -> Array:
        low, high = cell.limit(least, settings), cell.limit(most, settings)
        return low + uniform * (high - low)

    return Decision(
        between("power_min_w", "power_max_w", power),
        between("freq_min_hz", "freq_max_hz", freq),
        ratio * cell.limit("twin_max_ratio", settings),
    )


SCHEMES = {
    "proposed": _game("noma", twin=True),
    "no_twin": _game("noma", twin=False),
    "oma": _game("oma", twin=True),
    "tdma": _game("tdma", twin=True),
    "random": Scheme(_random),
}


def scheme_of(settings: Settings) -> Scheme:
    return SCHEMES[settings.scheme]


def solver_in_use(settings: Settings) -> str:
    """The solver that sets the time and memory of a cell; "dense" is "optimal" without a chain."""
    if settings.scheme == "tdma" or (settings.solver == "optimal" and settings.imperfect_sic):
        return "dense"
    return settings.solver


def check_cost_settings(settings: Settings) -> None:
    """Refuse settings that `solve` cannot serve."""
    if settings.solver == "optimal" or settings.scheme not in ("proposed", "no_twin", "oma"):
        return
    if settings.timing == "common":
        feature = "timing='common'"
    elif settings.imperfect_sic and settings.scheme != "oma":
        feature = "sic_residual above 0"
    else:
        return
    raise InputError(f"solver={settings.solver!r} does not support {feature}: set solver='optimal'")
