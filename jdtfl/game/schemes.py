"""The allocation schemes: an uplink, with a rule for powers, frequencies and twin ratios."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jdtfl.game.arrangement import search_for
from jdtfl.game.cell import Cell, CellArrays, as_cell
from jdtfl.game.downlink import downlink_times_s
from jdtfl.game.leader import algorithm_2
from jdtfl.game.optimal.candidates import MAX_SEARCHED, candidates_for
from jdtfl.game.optimal.solver import global_optimum
from jdtfl.game.over_the_air import over_the_air
from jdtfl.game.problem import make_problem
from jdtfl.game.result import Allocation, Decision
from jdtfl.game.uplinks import UPLINKS
from jdtfl.game.uplinks.air import Air, check_analogue
from jdtfl.game.uplinks.base import Uplink
from jdtfl.game.uplinks.fdma import Fdma
from jdtfl.game.uplinks.noma import Noma
from jdtfl.game.uplinks.oma import Oma
from jdtfl.game.uplinks.tdma import Tdma
from jdtfl.numerics.fusion import materialise
from jdtfl.numerics.streams import client_uniforms
from jdtfl.settings import InputError, Settings, unknown_name
from jdtfl.settings.groups import ALWAYS_OPTIMAL_SCHEMES, CLIENT_SETTINGS, SOLVER_SCHEMES
from jdtfl.settings.parts import Plugin, call_with_memory, checked_array, resolve_part
from jdtfl.settings.stateful import Memory
from jdtfl.settings.tracked_settings import tracked_for

_STRATEGY_FIELDS = ("power_w", "freq_hz", "twin_ratio")


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Your own resource allocation, together with the uplink that it is evaluated on.

    Pass it as the setting `scheme`. A plain function stands for `Scheme(function)`. The simulator
    computes the costs and checks every constraint itself.

    Attributes:
        allocate: A function `(key, cell, settings)`, which gets a `Cell` in decoding order with all
            limits filled in. It returns `(power_w, freq_hz, twin_ratio)`, each of shape (N,). A
            `freq_hz` of None takes the lowest frequencies that meet the deadline. Under FDMA, the
            shares of the band may follow. In training it may be `Stateful`.
        access: The uplink: "noma", "oma", "tdma", "fdma" or "over_the_air". Over the air, the
            server takes the best scale η for your powers.
        twin: Whether the clients have digital twins.

    Example:
        >>> def full_power(key, cell, settings):
        ...     return cell.power_max_w, None, cell.twin_max_ratio
        >>> settings = Settings(scheme=Scheme(full_power, access="oma"))
    """

    allocate: Any
    access: str = "noma"
    twin: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.access, str) or self.access not in UPLINKS:
            raise unknown_name("access", self.access, UPLINKS)

    @property
    def uplink(self) -> type[Uplink]:
        """The class of the uplink that `access` names."""
        return UPLINKS[self.access]

    def __call__(
        self, cell: CellArrays, settings: Settings, memory: Memory | None = None
    ) -> Decision:
        """Return the decision for a cell in decoding order."""
        if search_for(cell, settings, self.uplink):
            _check_search(settings, len(cell.gain))
        if not isinstance(settings.scheme, Plugin):
            return self.allocate(cell.key, cell, settings)
        return Decision(**self._call_user_function(self.filled(cell, settings), settings, memory))

    def filled(self, cell: CellArrays, settings: Settings) -> Cell:
        """Return the cell as a user's function gets it, with every client's limits filled in."""
        limits = {name: cell.per_client(name, settings) for name in CLIENT_SETTINGS}
        # A scheme may call `solve` with other sizes, which the cell's own would override.
        for name in ("model_bits", "twin_size_error"):
            if getattr(cell, name) is None and not jnp.ndim(getattr(settings, name)):
                del limits[name]
        if not self.twin:
            limits["twin_max_ratio"] = jnp.zeros_like(cell.gain)
        if self.uplink.is_analogue:
            limits["power_min_w"] = jnp.zeros_like(cell.gain)
        return as_cell(cell.replace(**limits, downlink_s=downlink_times_s(cell, settings)))

    def _call_user_function(
        self, cell: Cell, settings: Settings, memory: Memory | None
    ) -> dict[str, Any]:
        """Return a user's checked strategy. Only built-in solvers may add a status or a gap."""
        what = f"scheme {settings.scheme}"
        tracked = tracked_for(settings.scheme, settings)
        answer = call_with_memory(
            memory, "scheme", what, self.allocate, key=cell.key, cell=cell, settings=tracked
        )
        if not isinstance(answer, tuple | list) or len(answer) < len(_STRATEGY_FIELDS):
            raise InputError(f"{what} must return (power_w, freq_hz, twin_ratio)")
        names = (
            [*_STRATEGY_FIELDS, "band_share"]
            if self.uplink.allocates_bandwidth
            else _STRATEGY_FIELDS
        )
        if isinstance(answer, Allocation):
            answer = [getattr(answer, name) for name in names]
        if len(answer) > len(names):
            hint = (
                ". For shares of the band, pass Scheme(..., access='fdma')"
                if len(answer) == 4
                else ""
            )
            raise InputError(
                f"{what} returns {len(answer)} values, but must return ({', '.join(names)}): the "
                f"simulator works out all else itself{hint}"
            )

        def checked(name: str, value: Any) -> Array | None:
            if value is None and name in ("freq_hz", "band_share"):
                return None
            return checked_array(f"{name} of {what}", value, cell.gain.shape, cell.gain.dtype)

        return {name: checked(name, value) for name, value in zip(names, answer, strict=False)}


def _stackelberg_game(uplink: type[Uplink], twin: bool) -> Scheme:
    """Return the scheme that solves problem (19) on this uplink."""

    def allocate(key: PRNGKeyArray | None, cell: CellArrays, settings: Settings) -> Decision:
        problem = make_problem(cell, settings, uplink, twin)
        if search := search_for(cell, settings, uplink):
            # The candidates must be those under which the stragglers were found.
            with_stragglers = make_problem(cell.replace(silent=None), settings, uplink, twin)
            return global_optimum(problem, candidates_for(search, cell, with_stragglers))
        if settings.solver == "optimal" or uplink.needs_optimal_solver():
            return global_optimum(problem)
        _check_algorithm_2(settings, coupled=cell.coupling is not None)
        return algorithm_2(problem, settings.start, iterate=settings.solver == "dinkelbach")

    return Scheme(allocate, uplink.name, twin)


def _over_the_air(key: PRNGKeyArray | None, cell: CellArrays, settings: Settings) -> Decision:
    check_analogue(settings, coupled=False, sized=False)
    _check_algorithm_2(settings, coupled=False)
    return over_the_air(key, cell, settings)


def _random_allocation(key: PRNGKeyArray | None, cell: CellArrays, settings: Settings) -> Decision:
    """Draw each client's power, frequency and twin ratio uniformly between its limits."""
    if key is None:
        raise InputError("scheme='random' needs a key: pass solve(cell, settings, key=...)")
    power, freq = client_uniforms(key, len(cell.gain), cell.gain.dtype)
    ratio, _ = client_uniforms(key, len(cell.gain), cell.gain.dtype, pair=1)
    power, freq, ratio = materialise((power, freq, ratio))

    def between(min_name: str, max_name: str, uniform: Array) -> Array:
        low, high = cell.per_client(min_name, settings), cell.per_client(max_name, settings)
        return low + uniform * (high - low)

    return Decision(
        between("power_min_w", "power_max_w", power),
        between("freq_min_hz", "freq_max_hz", freq),
        ratio * cell.per_client("twin_max_ratio", settings),
    )


SCHEMES = {
    "proposed": _stackelberg_game(Noma, twin=True),
    "no_twin": _stackelberg_game(Noma, twin=False),
    "oma": _stackelberg_game(Oma, twin=True),
    "tdma": _stackelberg_game(Tdma, twin=True),
    "fdma": _stackelberg_game(Fdma, twin=True),
    "over_the_air": Scheme(_over_the_air, Air.name),
    "random": Scheme(_random_allocation),
}


def scheme_of(settings: Settings) -> Scheme:
    """Return the built-in or user's scheme that `settings.scheme` chooses."""
    if settings.scheme == "ideal":
        raise InputError("scheme='ideal' has no cost, so it is for training only")
    scheme = resolve_part(settings.scheme, SCHEMES)
    return scheme if isinstance(scheme, Scheme) else Scheme(scheme)


def check_solver_supports(settings: Settings, clients: int) -> None:
    """Raise an InputError if the scheme and its solver cannot handle these settings and this N."""
    if scheme_of(settings).uplink.is_analogue:
        check_analogue(settings, coupled=False, sized=False)
    _check_algorithm_2(settings, coupled=False)
    if searches(settings):
        _check_search(settings, clients)


def searches(settings: Settings) -> bool:
    """Return whether "best" leaves the order or the pairing of a cell to the solver."""
    return search_for(None, settings, scheme_of(settings).uplink) is not None


def _check_search(settings: Settings, clients: int) -> None:
    """Raise an InputError unless the scheme can choose what is set to "best" for this N."""
    uplink = scheme_of(settings).uplink
    has_best_order = settings.decoding_order == "best" and uplink.has_order()
    name = "decoding_order" if has_best_order else "pairing"
    if uplink.is_analogue:
        raise InputError(
            "pairing='best' minimises the objective, and over the air the powers serve the error "
            "of the sum instead. Take pairing='rank', or your own"
        )
    if reported_solver(settings.scheme, settings.solver) == "none":
        raise InputError(
            f"{name}='best' is chosen together with the powers, so it is not for scheme "
            f"{settings.scheme}. To compare that scheme with the best, set {name} under [baseline] "
            "or in a variant"
        )
    if reported_solver(settings.scheme, settings.solver) != "optimal":
        raise InputError(
            f"solver={settings.solver!r} does not support {name}='best': set solver='optimal'"
        )
    if clients > MAX_SEARCHED:
        raise InputError(
            f"{name}='best' searches cells of up to {MAX_SEARCHED} clients, and not of {clients}. "
            "Take a simple rule, or one of your own"
        )


def _check_algorithm_2(settings: Settings, coupled: bool) -> None:
    """Raise an InputError if Algorithm 2 is chosen for settings, or a `coupled` cell, beyond it."""
    scheme = scheme_of(settings)
    if settings.solver == "optimal" or settings.scheme not in SOLVER_SCHEMES:
        return
    if settings.timing == "common" and not scheme.uplink.is_analogue:
        feature = "timing='common'"
    elif "latency_weight" in settings.nonzero:
        feature = "latency_weight above 0"
    elif coupled:
        feature = "a coupling"
    elif "sic_residual" in settings.nonzero and scheme.uplink.uses_sic:
        feature = "sic_residual above 0"
    else:
        return
    raise InputError(f"solver={settings.solver!r} does not support {feature}: set solver='optimal'")


def reported_solver(scheme: Any, solver: str) -> str:
    """Return the solver that decides for a scheme, which is "none" for `random` and a user's."""
    if scheme in ALWAYS_OPTIMAL_SCHEMES:
        return "optimal"
    return solver if scheme in SOLVER_SCHEMES else "none"


def solver_for_sizing(settings: Settings, coupled: bool = False) -> str:
    """Return the solver that sets a cell's time and memory.

    "dense" stands for the optimal solver where its Newton step needs an N × N matrix, and "search"
    for that solver where it also chooses the decoding order or the pairing.
    """
    if searches(settings):
        return "search"
    uplink = SCHEMES[settings.scheme].uplink if settings.scheme in SCHEMES else Noma
    has_residual = settings.solver == "optimal" and "sic_residual" in settings.nonzero
    if coupled or has_residual or uplink.has_time_slots:
        return "dense"
    return "optimal" if uplink.needs_optimal_solver() else settings.solver
