"""Every setting, with its default, its limits and where the default comes from."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jdtfl.settings.errors import InputError, unknown_name
from jdtfl.settings.spec import ROUNDING, Spec, choice, flag, part, quantity, size

MAX_SELECTED = 1024

ORDERED_PAIRS = (
    ("min_distance_m", "radius_m"),
    ("power_min_w", "power_max_w"),
    ("freq_min_hz", "freq_max_hz"),
    ("samples_min", "samples_max"),
)

# The settings that a cell may replace, client by client.
CLIENT_LIMITS = (
    "cycles_per_sample",
    "power_min_w",
    "power_max_w",
    "freq_min_hz",
    "freq_max_hz",
    "twin_max_ratio",
    "model_bits",
)
WEIGHTS = ("energy_weight", "latency_weight")
# The schemes that `solver` chooses for.
SOLVED_SCHEMES = ("proposed", "no_twin", "oma")
# These are solved by "optimal", whatever `solver` is.
OPTIMAL_SCHEMES = ("tdma", "fdma")
PATH_LOSS_LAW = ("path_loss", "carrier_hz", "path_loss_exponent")
# The settings that random clients are drawn from.
DRAWING = (
    *("radius_m", "min_distance_m", "samples_min", "samples_max", *PATH_LOSS_LAW),
    *("shadowing_db", "fading", "rician_k", "nakagami_m", "model_bits_spread"),
)
# Those that decide whether a data set has enough samples.
PARTITIONING = (
    *("dataset", "partition", "labels_per_client", "clients"),
    *("samples_min", "samples_max", "validation_samples"),
)
# Given channels or data replace these defaults, unless the user has named them.
_REPLACEABLE = ("fading", "clients", "partition")
REPUTATION = (
    *("weight_accuracy", "weight_staleness", "weight_interaction"),
    *("weibull_ceiling", "weibull_scale", "weibull_rate"),
)

_SWITCHES = frozenset(
    {"sic_residual", "shadowing_db", "latency_weight", "model_bits_spread", "proximal_weight"}
)
# The defaults that depend on the data set: for CIFAR-10, and for any other.
_BY_DATASET = {"model": ("cnn", "mlp"), "rounds": (60, 200), "labels_per_client": (5, 1)}

_PAPER: dict[str, Any] = {"source": "paper"}
_TRAINING: dict[str, Any] = {"training_only": True}
_PAPER_TRAINING = _PAPER | _TRAINING


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Settings:
    """All settings of a simulation, as a frozen pytree.

    Physical quantities are leaves: changing one does not recompile, and `vmap` and `grad` work
    over them. Sizes and choices are static. Concrete values are checked on construction, and
    text with a unit is converted.

    >>> Settings(bandwidth_hz="2 MHz").replace(selected=10)
    Settings(selected=10, bandwidth_hz=2000000.0)
    """

    # Which of _SWITCHES may be above zero. That changes the computation, so it is static.
    __slots__ = ("__dict__", "__weakref__", "named", "nonzero")
    nonzero: ClassVar[frozenset[str]]
    # Those that were given. A user's files may imply the others.
    named: ClassVar[frozenset[str]]

    clients: int = size(20, 1, 100_000, "M, the clients to select from", **_PAPER_TRAINING)
    selected: int = size(5, 1, MAX_SELECTED, "N, the clients in a cell or a round", **_PAPER)

    radius_m: float = quantity(500, 1, 1e5, "outer radius of the ring of clients", **_PAPER)
    min_distance_m: float = quantity(10, 1, 1e5, "inner radius of the ring of clients")
    carrier_hz: float = quantity(1e9, 1e6, 1e12, "carrier frequency", **_PAPER)
    bandwidth_hz: float = quantity(1e6, 1e2, 1e11, "B, the whole uplink band", **_PAPER)
    path_loss_exponent: float = quantity(3.76, 0, 8, "decay of gain with distance", **_PAPER)
    path_loss: Any = part("free_space_1m", "free_space_1m distance macro_cell", "the path-loss law")
    fading: Any = part(
        "rayleigh", "rayleigh rician nakagami none", "small-scale fading, of unit mean"
    )
    rician_k: float = quantity(3, 0, 1e4, "Rician K: direct over scattered power, linear")
    nakagami_m: float = quantity(2, 0.5, 100, "Nakagami shape")
    shadowing_db: float = quantity(0, 0, 20, "standard deviation of log-normal shadowing")
    fading_correlation: float = quantity(
        0, 0, 1, "ρ of the complex scatter between rounds", **_TRAINING
    )
    noise_dbm_per_hz: float = quantity(-174, -220, -80, "noise power density", **_PAPER)
    sic_residual: float = quantity(0, 0, 1, "share of a cancelled signal's power that remains")
    subchannels: int = size(1, 1, MAX_SELECTED, "equal parts of NOMA's band, with SIC in each")

    power_min_w: float = quantity(0.01, 0, 1e3, "least transmit power", **_PAPER)
    power_max_w: float = quantity(0.1, 1e-9, 1e3, "greatest transmit power", **_PAPER)
    model_bits: float = quantity(1e6, 1, 1e13, "d, the size of one upload", **_PAPER)
    model_bits_spread: float = quantity(0, 0, 0.999, "a client's d is uniform within ± this share")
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

    energy_weight: float = quantity(1, 0, 1e12, "what a joule counts in the objective", **_PAPER)
    latency_weight: float = quantity(0, 0, 1e12, "what a second counts in the objective", **_PAPER)
    scheme: Any = part(
        "proposed", "proposed no_twin oma tdma fdma random ideal", "allocation scheme", **_PAPER
    )
    solver: str = choice(
        "dinkelbach", "dinkelbach closed_form optimal", "the clients' solver", **_PAPER
    )
    timing: str = choice("per_client", "per_client common", "when uploads start", **_PAPER)
    start: str = choice("full_power", "full_power full_speed", "where Algorithm 2 starts")
    precision: str = choice("float32", "float32 float64", "for `draw` and the commands")

    dataset: str = choice(
        "mnist", "mnist fashion_mnist cifar10 custom", "the data set", **_PAPER_TRAINING
    )
    partition: Any = part(
        "iid", "iid non_iid dirichlet natural", "who holds which samples", **_PAPER_TRAINING
    )
    labels_per_client: Any = size(
        None, 1, 1000, "for non_iid; None is 5 on CIFAR-10, else 1", **_PAPER_TRAINING
    )
    dirichlet_alpha: float = quantity(
        0.5, 1e-9, 1e6, "for dirichlet; smaller is more skewed", **_TRAINING
    )
    validation_samples: int = size(
        1000, 0, 100_000, "held by the server, from the training set", **_TRAINING
    )

    model: Any = part(None, "mlp cnn", "None is cnn on CIFAR-10, else mlp", **_TRAINING)
    optimiser: Any = part(
        "sgd", "sgd momentum adam", "the clients' and the twin's", **_PAPER_TRAINING
    )
    learning_rate: float = quantity(0.01, 0, 1e9, "η", **_PAPER_TRAINING)
    proximal_weight: float = quantity(
        0, 0, 1e6, "FedProx's μ, which adds μ/2 · ‖w − w_global‖² to a local loss", **_TRAINING
    )
    server_optimiser: Any = part(
        "fedavg", "fedavg fedavgm fedadam", "what follows the averaged update", **_TRAINING
    )
    server_learning_rate: Any = quantity(
        None, 0, 1e9, "None is 0.01 for fedadam, else 1", **_TRAINING
    )
    server_momentum: float = quantity(0.9, 0, 0.9999, "β of fedavgm, β1 of fedadam", **_TRAINING)
    rounds: Any = size(None, 1, 100_000, "None is 60 on CIFAR-10, else 200", **_TRAINING)
    local_epochs: int = size(2, 1, 1000, "passes over a client's samples in a round", **_TRAINING)
    batch_size: int = size(16, 1, 16_384, "samples in a step", **_TRAINING)
    client_loop: str = choice(
        "auto", "auto vmap map", "auto is map on a CPU, else vmap", **_TRAINING
    )
    twin_noise: float = quantity(
        0.1, 0, 100, "a mapped pixel gets this × U(−1, 1) added", **_TRAINING
    )
    twin_noise_draw: str = choice(
        "each_round", "each_round once", "a sample's noise is new each round, or fixed", **_TRAINING
    )
    oma_channels: Any = size(
        None, 1, MAX_SELECTED, "most clients in an oma round; None is N", **_TRAINING
    )

    accounting: str = choice(
        "paper",
        "paper actual",
        "actual pays for every epoch and the true upload",
        **_PAPER_TRAINING,
    )
    server_energy_per_cycle_j: Any = quantity(
        None, 0, 1, "for the twins; None is what their clients pay at freq_min_hz", **_TRAINING
    )
    compressor: Any = part(
        "none", "none top_k quantise", "what an upload goes through", **_TRAINING
    )
    kept_share: float = quantity(0.01, 1e-9, 1, "share of entries that top_k sends", **_TRAINING)
    quantiser_bits: float = quantity(
        8, 2, 16, "what quantise sends for an entry, with its sign", whole=True, **_TRAINING
    )
    error_feedback: bool = flag("what compression lost joins the next upload", **_TRAINING)
    battery_j: Any = quantity(
        None, 1e-9, 1e15, "a client's energy for the whole run; None is no limit", **_TRAINING
    )
    battery_spread: float = quantity(
        0, 0, 0.999, "a client's battery is uniform within ± this share", **_TRAINING
    )
    target_accuracy: Any = quantity(
        None, 0, 1, "report the rounds, seconds and joules to this test accuracy", **_TRAINING
    )

    selection: Any = part(
        "reputation",
        "reputation uniform round_robin best_channel",
        "who takes part",
        **_PAPER_TRAINING,
    )
    weight_accuracy: float = quantity(0.3, 0, 1, "ξ1 of (16)", **_PAPER_TRAINING)
    weight_staleness: float = quantity(0.5, 0, 1, "ξ2 of (16)", **_PAPER_TRAINING)
    weight_interaction: float = quantity(0.2, 0, 1, "ξ3 of (16)", **_PAPER_TRAINING)
    forgiveness: float = quantity(
        0, 0, 1, "share of negative interactions forgotten each round", **_TRAINING
    )
    weibull_ceiling: float = quantity(1, 0, 1e3, "ϖ1 of (12)", **_TRAINING)
    weibull_scale: float = quantity(1, 0, 1e3, "ϖ2 of (12)", **_TRAINING)
    weibull_rate: float = quantity(0.005, 0, 1e3, "ϖ3 of (12), for each sample", **_TRAINING)

    poisoners: float = quantity(0, 0, 1, "share of the M clients that attack", **_PAPER_TRAINING)
    attack: Any = part(
        "label_flip", "label_flip sign_flip gaussian alie ipm", "what they do", **_PAPER_TRAINING
    )
    attack_scale: float = quantity(1, 0, 1e6, "the strength of an attack on uploads", **_TRAINING)
    attack_start_round: float = quantity(
        1, 1, 1e6, "poisoners are honest before this round", whole=True, **_TRAINING
    )
    defence: Any = part(
        "roni",
        "roni none oracle class_check median trimmed_mean multi_krum geometric_median fltrust",
        "what the server does",
        **_PAPER_TRAINING,
    )
    roni_threshold: float = quantity(
        0.02, 0, 1e3, "rise in validation loss that RONI rejects", **_TRAINING
    )
    class_check_threshold: float = quantity(
        0.3, 0, 10, "mislabelling score that class_check rejects", **_TRAINING
    )
    assumed_poisoners: float = quantity(
        0.2, 0, 0.5, "share that trimmed_mean and multi_krum allow for", **_TRAINING
    )

    def __init__(self, **values: Any) -> None:
        self._assign(DEFAULTS, values, nonzero=frozenset())
        self._fill({"named": frozenset(values)})

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, and checked."""
        changed = object.__new__(type(self))
        changed._assign(vars(self), changes, self.nonzero)
        changed._fill({"named": frozenset({*self.named, *changes})})
        return changed

    def resolved(self, name: str) -> Any:
        """A setting's value in training, where None or another setting decides it."""
        value = getattr(self, name)
        if name == "selected" and self.scheme == "oma":
            return min(value, self.oma_channels or value)
        return _BY_DATASET[name][self.dataset != "cifar10"] if value is None else value

    def _assign(
        self, base: Mapping[str, Any], changes: Mapping[str, Any], nonzero: frozenset[str]
    ) -> None:
        checked = {name: spec_of(name).checked(name, value) for name, value in changes.items()}
        for name in _SWITCHES & checked.keys():
            is_on = isinstance(checked[name], jax.core.Tracer) or np.any(checked[name])
            nonzero = nonzero | {name} if is_on else nonzero - {name}
        self._fill({**base, **checked, "nonzero": nonzero})
        for least, most in ORDERED_PAIRS:
            if least in changes or most in changes:
                check_order(least, getattr(self, least), most, getattr(self, most))
        if changes.keys() & WEIGHTS:
            _check_weights(self.energy_weight, self.latency_weight)

    def _fill(self, values: Mapping[str, Any]) -> None:
        """As a frozen dataclass's own `__init__` does it."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        leaves, static = flatten(self)
        return unflatten, (static, leaves), {"named": self.named}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self._fill(state)

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if not (isinstance(value, float | int | str | None) and value == DEFAULTS[name])
        )
        return f"Settings({', '.join(changed)})"


SPECS: dict[str, Spec] = {f.name: f.metadata["spec"] for f in dataclasses.fields(Settings)}
DEFAULTS = {f.name: f.default for f in dataclasses.fields(Settings)}
# The settings of the game in a given cell.
GAME = tuple(
    name
    for name, spec in SPECS.items()
    if not spec.training_only and name not in (*DRAWING, "selected", "precision")
)
_LEAVES = tuple(name for name, spec in SPECS.items() if spec.kind == "quantity")
_STATIC = tuple(name for name in SPECS if name not in _LEAVES)


def spec_of(name: str) -> Spec:
    if name not in SPECS:
        raise unknown_name("setting", name, SPECS)
    return SPECS[name]


def _together(name: str, value: Any, other_name: str, other: Any) -> tuple[np.ndarray, ...]:
    try:
        return np.broadcast_arrays(value, other)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.shape(value)}, but {other_name} has {np.shape(other)}"
        ) from None


def check_order(least_name: str, least: Any, most_name: str, most: Any) -> None:
    """Refuse a minimum above its maximum. Tracers pass unchecked."""
    if isinstance(least, jax.core.Tracer) or isinstance(most, jax.core.Tracer):
        return
    least, most = _together(least_name, least, most_name, most)
    if (above := least > most * (1 + ROUNDING)).any():
        raise InputError(
            f"{least_name} ({least[above][0]:.7g}) is above {most_name} ({most[above][0]:.7g}): "
            f"lower {least_name}, or raise {most_name}"
        )


def _check_weights(energy: Any, latency: Any) -> None:
    if isinstance(energy, jax.core.Tracer) or isinstance(latency, jax.core.Tracer):
        return
    if not np.add(*_together(WEIGHTS[0], energy, WEIGHTS[1], latency)).all():
        raise InputError(
            "energy_weight and latency_weight are both 0, which leaves nothing to minimise: "
            "set one of them above 0"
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


def flatten(settings: Settings) -> tuple[list[Any], tuple[Any, ...]]:
    values = vars(settings)
    # A named default acts otherwise in `simulate`, so `jit` and `vmap` must keep it apart.
    named = frozenset(n for n in _REPLACEABLE if n in settings.named and values[n] == DEFAULTS[n])
    static = (*(values[name] for name in _STATIC), settings.nonzero, named)
    return [values[name] for name in _LEAVES], static


def flatten_with_keys(settings: Settings) -> tuple[list[Any], tuple[Any, ...]]:
    leaves, static = flatten(settings)
    return list(zip(map(jax.tree_util.GetAttrKey, _LEAVES), leaves, strict=True)), static


def unflatten(
    static: tuple[Any, ...], leaves: Iterable[Any], kind: type[Settings] = Settings
) -> Settings:
    # No checks here: JAX puts gradients, axis numbers and placeholders into the leaves.
    settings = object.__new__(kind)
    names = (*_LEAVES, *_STATIC, "nonzero", "named")
    settings._fill(DEFAULTS | dict(zip(names, (*leaves, *static), strict=True)))
    return settings


jax.tree_util.register_pytree_with_keys(Settings, flatten_with_keys, unflatten, flatten)
