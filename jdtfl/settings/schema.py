"""Every setting, with its default, its limits and where the default comes from."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jdtfl.settings.errors import InputError, unknown_name
from jdtfl.settings.spec import Spec, choice, quantity, size

MAX_SELECTED = 1024

ORDERED_PAIRS = (
    ("min_distance_m", "radius_m"),
    ("power_min_w", "power_max_w"),
    ("freq_min_hz", "freq_max_hz"),
    ("samples_min", "samples_max"),
)

_PAPER: dict[str, Any] = {"source": "paper"}
_TRAINING: dict[str, Any] = {"training_only": True}


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Settings:
    """All settings of a simulation, as a frozen pytree.

    Physical quantities are leaves: changing one does not recompile, and `vmap` and `grad` work
    over them. Sizes and choices are static. Concrete values are checked on construction.

    >>> Settings(bandwidth_hz=2e6).replace(selected=10)
    Settings(selected=10, bandwidth_hz=2000000.0)
    """

    # Whether sic_residual may be above zero. That picks the algorithm, so it is static.
    __slots__ = ("__dict__", "__weakref__", "imperfect_sic")
    imperfect_sic: ClassVar[bool]

    clients: int = size(20, 1, 100_000, "M, the clients to select from", **_PAPER, **_TRAINING)
    selected: int = size(5, 1, MAX_SELECTED, "N, the clients in a cell or a round", **_PAPER)

    radius_m: float = quantity(500, 1, 1e5, "outer radius of the ring of clients", **_PAPER)
    min_distance_m: float = quantity(10, 1, 1e5, "inner radius of the ring of clients")
    carrier_hz: float = quantity(1e9, 1e6, 1e12, "carrier frequency", **_PAPER)
    bandwidth_hz: float = quantity(1e6, 1e2, 1e11, "B, the whole uplink band", **_PAPER)
    path_loss_exponent: float = quantity(3.76, 0, 8, "decay of gain with distance", **_PAPER)
    path_loss: Any = choice("free_space_1m", "free_space_1m distance", "the path-loss law")
    fading: Any = choice("rayleigh", "rayleigh none", "small-scale fading, of unit mean power")
    noise_dbm_per_hz: float = quantity(-174, -220, -80, "noise power density", **_PAPER)
    sic_residual: float = quantity(0, 0, 1, "share of a cancelled signal's power that remains")

    power_min_w: float = quantity(0.01, 0, 1e3, "least transmit power", **_PAPER)
    power_max_w: float = quantity(0.1, 1e-9, 1e3, "greatest transmit power", **_PAPER)
    model_bits: float = quantity(1e6, 1, 1e13, "d, the size of one upload", **_PAPER)
    cycles_per_sample: float = quantity(1e7, 1, 1e12, "c, CPU cycles for one sample", **_PAPER)
    capacitance: float = quantity(2e-28, 1e-34, 1e-20, "τ; a cycle takes τf²/2 joules", **_PAPER)
    freq_min_hz: float = quantity(1e9, 1e3, 1e13, "least client CPU frequency", **_PAPER)
    freq_max_hz: float = quantity(1e10, 1e3, 1e13, "greatest client CPU frequency", **_PAPER)
    server_freq_hz: float = quantity(1e11, 1e3, 1e16, "the server's CPU frequency", **_PAPER)
    deadline_s: float = quantity(10, 1e-4, 1e6, "T, the deadline of a round", **_PAPER)
    samples_min: float = quantity(500, 1, 1e7, "least samples on a client", whole=True)
    samples_max: float = quantity(1500, 1, 1e7, "most samples on a client", whole=True)
    twin_max_ratio: float = quantity(0.3, 0, 1, "greatest share of samples that a twin may take")
    twin_size_error: float = quantity(0, 0, 1e7, "ε, extra samples in each twin")

    scheme: Any = choice(
        "proposed", "proposed no_twin oma tdma random", "allocation scheme", **_PAPER
    )
    solver: str = choice(
        "dinkelbach", "dinkelbach closed_form optimal", "the clients' solver", **_PAPER
    )
    timing: str = choice("per_client", "per_client common", "when uploads start", **_PAPER)
    start: str = choice("full_power", "full_power full_speed", "where Algorithm 2 starts")
    precision: str = choice("float32", "float32 float64", "for `draw` and the commands")

    def __init__(self, **values: Any) -> None:
        self._assign(_DEFAULTS, values, imperfect_sic=False)

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, and checked."""
        changed = object.__new__(type(self))
        changed._assign(vars(self), changes, self.imperfect_sic)
        return changed

    def _assign(
        self, base: Mapping[str, Any], changes: Mapping[str, Any], imperfect_sic: bool
    ) -> None:
        checked = {name: spec_of(name).checked(name, value) for name, value in changes.items()}
        vars(self).update(base, **checked)
        if (residual := checked.get("sic_residual")) is not None:
            imperfect_sic = isinstance(residual, jax.core.Tracer) or bool(np.any(residual))
        object.__setattr__(self, "imperfect_sic", imperfect_sic)
        for least, most in ORDERED_PAIRS:
            if least in changes or most in changes:
                check_order(least, getattr(self, least), most, getattr(self, most))

    def __reduce__(self) -> tuple[Any, ...]:
        leaves, static = _flatten(self)
        return _unflatten, (static, leaves)

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if not (isinstance(value, float | int | str | None) and value == _DEFAULTS[name])
        )
        return f"Settings({', '.join(changed)})"


SPECS: dict[str, Spec] = {f.name: f.metadata["spec"] for f in dataclasses.fields(Settings)}
_DEFAULTS = {f.name: f.default for f in dataclasses.fields(Settings)}
_LEAVES = tuple(name for name, spec in SPECS.items() if spec.kind == "quantity")
_STATIC = tuple(name for name in SPECS if name not in _LEAVES)


def spec_of(name: str) -> Spec:
    if name not in SPECS:
        raise unknown_name("setting", name, SPECS)
    return SPECS[name]


def check_order(least_name: str, least: Any, most_name: str, most: Any) -> None:
    """Refuse a minimum above its maximum. Tracers pass unchecked."""
    if isinstance(least, jax.core.Tracer) or isinstance(most, jax.core.Tracer):
        return
    least, most = np.broadcast_arrays(least, most)
    margin = 1e-6 if np.float32 in (least.dtype, most.dtype) else 0.0
    if (above := least > most * (1 + margin)).any():
        raise InputError(
            f"{least_name} ({least[above][0]:g}) is above {most_name} ({most[above][0]:g})"
        )


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The values in `--set NAME=VALUE` arguments."""
    values = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, as in bandwidth_hz=2e6, not {assignment!r}")
        name = name.strip().lower()
        values[name] = spec_of(name).checked(name, spec_of(name).parsed(name, text))
    return values


def _flatten(settings: Settings) -> tuple[list[Any], tuple[Any, ...]]:
    values = vars(settings)
    static = (*(values[name] for name in _STATIC), settings.imperfect_sic)
    return [values[name] for name in _LEAVES], static


def _flatten_with_keys(settings: Settings) -> tuple[list[Any], tuple[Any, ...]]:
    leaves, static = _flatten(settings)
    return list(zip(map(jax.tree_util.GetAttrKey, _LEAVES), leaves, strict=True)), static


def _unflatten(static: tuple[Any, ...], leaves: Iterable[Any]) -> Settings:
    # No checks here: JAX puts gradients, axis numbers and placeholders into the leaves.
    settings = object.__new__(Settings)
    vars(settings).update(_DEFAULTS)
    vars(settings).update(zip(_LEAVES + _STATIC, (*leaves, *static[:-1]), strict=True))
    object.__setattr__(settings, "imperfect_sic", static[-1])
    return settings


jax.tree_util.register_pytree_with_keys(Settings, _flatten_with_keys, _unflatten, _flatten)
