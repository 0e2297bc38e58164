"""The allocation schemes: who shares the band how, and who picks power, frequency and ratio."""

import dataclasses
from typing import Any, get_args

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jdtfl.game.cell import Cell, CellArrays, for_users
from jdtfl.game.leader import algorithm_2
from jdtfl.game.optimal.solver import optimum
from jdtfl.game.problem import Access, problem_of
from jdtfl.game.result import Allocation, Decision
from jdtfl.numerics.storing import stored
from jdtfl.numerics.streams import client_uniforms
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.parts import Plugin, call_remembering, chosen, shaped
from jdtfl.settings.schema import CLIENT_LIMITS, OPTIMAL_SCHEMES, SOLVED_SCHEMES
from jdtfl.settings.stateful import Memory
from jdtfl.settings.watched import shown_to


@dataclasses.dataclass(frozen=True)
class Scheme:
    """`allocate(key, cell, settings)` with the uplink that it is judged on.

    It gets the clients in decoding order, and returns their (power_w, freq_hz, twin_ratio). With
    `access="fdma"`, their shares of the band may follow. In training it may be `Stateful`.
    """

    allocate: Any
    access: Access = "noma"
    twin: bool = True

    def __post_init__(self) -> None:
        if self.access not in get_args(Access):
            raise unknown_name("access", self.access, get_args(Access))

    def __call__(
        self, cell: CellArrays, settings: Settings, memory: Memory | None = None
    ) -> Decision:
        if not isinstance(settings.scheme, Plugin):
            return self.allocate(cell.key, cell, settings)
        limits = {name: cell.limit(name, settings) for name in CLIENT_LIMITS}
        if cell.model_bits is None and not jnp.ndim(settings.model_bits):
            del limits["model_bits"]  # or a scheme that solves for another size could not
        if not self.twin:
            limits["twin_max_ratio"] = jnp.zeros_like(cell.gain)
        move, later = self._own_move(for_users(cell.replace(**limits)), settings, memory or {})
        if memory:
            memory.update(later)
        return Decision(**move)

    def _own_move(
        self, cell: Cell, settings: Settings, memory: Memory
    ) -> tuple[dict[str, Any], Memory]:
        """Only the built-in solvers' word is taken for a status or a certificate."""
        what, shown = f"scheme {settings.scheme}", shown_to(settings.scheme, settings)
        answer = call_remembering(
            memory, "scheme", what, self.allocate, key=cell.key, cell=cell, settings=shown
        )
        if not isinstance(answer, tuple | list) or len(answer) < 3:
            raise InputError(f"{what} must return (power_w, freq_hz, twin_ratio)")
        names = Decision._fields[:3] + ("band_share",) * (self.access == "fdma")
        if isinstance(answer, Allocation):
            answer = [getattr(answer, name) for name in names]
        if len(answer) > len(names):
            hint = ". For shares of the band, pass Scheme(..., access='fdma')" * (len(answer) == 4)
            raise InputError(
                f"{what} returns {len(answer)} values, but must return ({', '.join(names)}): the "
                f"simulator works out all else itself{hint}"
            )

        def checked(name: str, value: Any) -> Array | None:
            if value is None and name in ("freq_hz", "band_share"):
                return None
            return shaped(f"{name} of {what}", value, cell.gain.shape, cell.gain.dtype)

        move = {name: checked(name, value) for name, value in zip(names, answer, strict=False)}
        return move, memory


def _game(access: Access, twin: bool) -> Scheme:
    def allocate(key: PRNGKeyArray | None, cell: CellArrays, settings: Settings) -> Decision:
        problem = problem_of(cell, settings, access, twin)
        if settings.solver == "optimal" or access in OPTIMAL_SCHEMES:
            return optimum(problem)
        check_cost_settings(settings, coupled=cell.coupling is not None)
        return algorithm_2(problem, settings.start, iterate=settings.solver == "dinkelbach")

    return Scheme(allocate, access, twin)


def _random(key: PRNGKeyArray | None, cell: CellArrays, settings: Settings) -> Decision:
    if key is None:
        raise InputError("scheme='random' needs a key: pass solve(cell, settings, key=...)")
    power, freq = client_uniforms(key, len(cell.gain), cell.gain.dtype)
    ratio, _ = client_uniforms(key, len(cell.gain), cell.gain.dtype, pair=1)
    power, freq, ratio = stored((power, freq, ratio))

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
    "fdma": _game("fdma", twin=True),
    "random": Scheme(_random),
}


def scheme_of(settings: Settings) -> Scheme:
    if settings.scheme == "ideal":
        raise InputError("scheme='ideal' has no cost, so it is for training only")
    scheme = chosen(settings.scheme, SCHEMES)
    return scheme if isinstance(scheme, Scheme) else Scheme(scheme)


def solver_that_runs(scheme: Any, solver: str) -> str:
    """The solver that decides for a scheme, or "none" for `random` and a user's own."""
    if scheme in OPTIMAL_SCHEMES:
        return "optimal"
    return solver if scheme in SOLVED_SCHEMES else "none"


def solver_in_use(settings: Settings, coupled: bool = False) -> str:
    """The solver that sets the time and memory of a cell; "dense" is "optimal" without a chain."""
    imperfect = settings.solver == "optimal" and "sic_residual" in settings.nonzero
    if coupled or imperfect or settings.scheme == "tdma":
        return "dense"
    return "optimal" if settings.scheme == "fdma" else settings.solver


def check_cost_settings(settings: Settings, coupled: bool = False) -> None:
    """Refuse settings that `solve` cannot serve."""
    scheme_of(settings)
    if settings.solver == "optimal" or settings.scheme not in SOLVED_SCHEMES:
        return
    if settings.timing == "common":
        feature = "timing='common'"
    elif "latency_weight" in settings.nonzero:
        feature = "latency_weight above 0"
    elif coupled:
        feature = "a coupling"
    elif "sic_residual" in settings.nonzero and settings.scheme != "oma":
        feature = "sic_residual above 0"
    else:
        return
    raise InputError(f"solver={settings.solver!r} does not support {feature}: set solver='optimal'")
