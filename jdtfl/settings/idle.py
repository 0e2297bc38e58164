"""When a setting cannot affect the results, and why."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from jdtfl.settings.implied import gives_sizes
from jdtfl.settings.notes import note
from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import (
    DEFAULTS,
    DRAWING,
    GAME,
    OPTIMAL_SCHEMES,
    REPUTATION,
    SOLVED_SCHEMES,
    SPECS,
    WEIGHTS,
    Settings,
)
from jdtfl.settings.watched import read_by_parts

_TWIN_NOISE = ("twin_noise", "twin_noise_draw")
_WEIBULL = ("weibull_ceiling", "weibull_scale", "weibull_rate")
_ATTACK = ("attack", "attack_scale")
_CHANNEL = (
    *(name for name in DRAWING if not name.startswith(("samples", "model"))),
    "fading_correlation",
)
_BATTERY = ("battery_j", "battery_spread")
_SERVER_ENERGY = "server_energy_per_cycle_j"
_NEVER_REJECTING = ("none", "median", "trimmed_mean", "geometric_median")


class _Rule(NamedTuple):
    names: Collection[str]
    reason: str
    holds: Callable[[Settings], bool]


def _only_for(name: str, choice: str, *values: str) -> _Rule:
    reason = f"it is only for {choice} = {' or '.join(values)}"
    return _Rule([name], reason, lambda s: getattr(s, choice) not in values)


def _own(value: object) -> bool:
    return isinstance(value, Plugin)


def _has_twin(s: Settings) -> bool:
    return getattr(s.scheme.part, "twin", True) if _own(s.scheme) else s.scheme != "no_twin"


def _is_noma(s: Settings) -> bool:
    access = getattr(s.scheme.part, "access", "noma") if _own(s.scheme) else s.scheme
    return access not in ("oma", "tdma", "fdma")


def _poisoners(s: Settings) -> int:
    return math.floor(s.poisoners * s.clients * (1 + 1e-6) + 0.5)


def scheme_draws(s: Settings) -> bool:
    return s.scheme == "random" or _own(s.scheme)


def has_fixed_rate(optimiser: Any) -> bool:
    """Whether it is a ready-made one, which holds its own learning rate."""
    return _own(optimiser) and not callable(optimiser.part)


_OWN_RATE = "a ready-made optimiser has its own rate"
_NO_TWIN = "the scheme has no twin"
_IDEAL = "the ideal scheme has no uplink, twin or cost"

_RULES = (
    _only_for("rician_k", "fading", "rician"),
    _only_for("nakagami_m", "fading", "nakagami"),
    _only_for("carrier_hz", "path_loss", "free_space_1m"),
    _only_for("path_loss_exponent", "path_loss", "free_space_1m", "distance"),
    _Rule(
        ["solver"],
        "tdma and fdma are always solved by optimal",
        lambda s: s.scheme in OPTIMAL_SCHEMES,
    ),
    _only_for("solver", "scheme", *SOLVED_SCHEMES),
    _only_for("start", "scheme", *SOLVED_SCHEMES),
    _only_for("start", "solver", "dinkelbach", "closed_form"),
    _Rule(
        ["sic_residual", "subchannels"],
        "the scheme's uplink is not NOMA",
        lambda s: not _is_noma(s),
    ),
    _Rule(["twin_max_ratio", "server_freq_hz"], _NO_TWIN, lambda s: not _has_twin(s)),
)

_COST_RULES = (
    _Rule([n for n in SPECS if SPECS[n].training_only], "it is for training only", lambda s: True),
    _Rule(["twin_size_error"], _NO_TWIN, lambda s: not _has_twin(s)),
)

# These do not hold for a file of clients, which has its own N and may have its own v_max.
_DRAWN_CELL_RULES = (
    _Rule(["sic_residual", "timing"], "only one client is selected", lambda s: s.selected == 1),
    _Rule(
        ["server_freq_hz"],
        "twin_max_ratio and twin_size_error are 0",
        lambda s: s.twin_max_ratio == s.twin_size_error == 0,
    ),
)

_TRAINING_RULES = (
    _Rule(
        [*set(GAME) - {"scheme", "twin_size_error"}, "model_bits_spread", *_TWIN_NOISE],
        _IDEAL,
        lambda s: s.scheme == "ideal",
    ),
    _Rule(["accounting", _SERVER_ENERGY, *_BATTERY], _IDEAL, lambda s: s.scheme == "ideal"),
    _Rule(
        ["model_bits", "model_bits_spread"],
        "under actual accounting the model and the compressor give an upload's size",
        lambda s: s.accounting == "actual",
    ),
    _Rule(["battery_spread"], "battery_j is not set", lambda s: s.battery_j is None),
    _only_for("kept_share", "compressor", "top_k"),
    _only_for("quantiser_bits", "compressor", "quantise"),
    _Rule(["error_feedback"], "compressor is none", lambda s: s.compressor == "none"),
    _only_for("server_momentum", "server_optimiser", "fedavgm", "fedadam"),
    _Rule(
        _CHANNEL,
        _IDEAL,
        lambda s: s.scheme == "ideal" and not (s.selection == "best_channel" or _own(s.selection)),
    ),
    _Rule(
        WEIGHTS,
        "the scheme does not weigh energy against latency",
        lambda s: s.scheme == "random" or _own(s.scheme),
    ),
    _Rule(["energy_weight"], "latency_weight is 0", lambda s: s.latency_weight == 0),
    _Rule(["fading_correlation"], "fading is none", lambda s: s.fading == "none"),
    _Rule([*_TWIN_NOISE, _SERVER_ENERGY], _NO_TWIN, lambda s: not _has_twin(s)),
    _Rule(_TWIN_NOISE, "twin_max_ratio is 0", lambda s: s.twin_max_ratio == 0),
    _Rule(["twin_noise_draw"], "twin_noise is 0", lambda s: s.twin_noise == 0),
    _Rule(
        ["twin_size_error"],
        "the scheme has no twin, and selection ignores reputation",
        lambda s: (
            (s.scheme == "ideal" or not _has_twin(s))
            and not (s.selection == "reputation" or _own(s.selection))
        ),
    ),
    _only_for("oma_channels", "scheme", "oma"),
    _Rule(
        ["oma_channels"],
        "it is not below selected",
        lambda s: s.resolved("selected") == s.selected,
    ),
    _Rule(
        ["selected"],
        "oma_channels is the limit",
        lambda s: s.scheme == "oma" and s.resolved("selected") == s.oma_channels,
    ),
    _only_for("labels_per_client", "partition", "non_iid"),
    _only_for("dirichlet_alpha", "partition", "dirichlet"),
    _Rule(
        ["samples_min", "samples_max"],
        "the partition gives the clients' sizes",
        gives_sizes,
    ),
    _Rule(["learning_rate"], _OWN_RATE, lambda s: has_fixed_rate(s.optimiser)),
    _Rule(["server_learning_rate"], _OWN_RATE, lambda s: has_fixed_rate(s.server_optimiser)),
    _Rule(
        ["selection", *REPUTATION],
        "every client is selected in every round",
        lambda s: s.resolved("selected") == s.clients,
    ),
    _Rule(
        REPUTATION,
        "selection ignores reputation",
        lambda s: not (s.selection == "reputation" or _own(s.selection)),
    ),
    _Rule(
        ["weibull_ceiling"],
        "it raises every reputation alike, so the same clients are selected",
        lambda s: not _own(s.selection),
    ),
    _Rule(_WEIBULL, "weight_accuracy is 0", lambda s: s.weight_accuracy == 0),
    _Rule(["weibull_rate"], "weibull_scale is 0", lambda s: s.weibull_scale == 0),
    _Rule(
        [*_WEIBULL, "weight_accuracy"],
        "all clients have equally many samples",
        lambda s: s.samples_min == s.samples_max and not (_own(s.selection) or gives_sizes(s)),
    ),
    _Rule(
        ["forgiveness", "weight_interaction"],
        "the defence rejects nobody",
        lambda s: (
            not (_own(s.attack) or _own(s.selection))
            and (s.defence in _NEVER_REJECTING or (s.defence == "oracle" and not _poisoners(s)))
        ),
    ),
    _Rule([*_ATTACK, "attack_start_round"], "there are no poisoners", lambda s: not _poisoners(s)),
    _Rule(["poisoners"], "that share of the clients rounds to none", lambda s: not _poisoners(s)),
    _Rule(
        [*_ATTACK, "attack_start_round", "poisoners"],
        "attack_start_round is past the last round",
        lambda s: s.attack_start_round > s.resolved("rounds"),
    ),
    _Rule(_ATTACK, "the oracle drops whatever poisoners send", lambda s: s.defence == "oracle"),
    _only_for("attack_scale", "attack", "sign_flip", "gaussian", "alie", "ipm"),
    _only_for("roni_threshold", "defence", "roni"),
    _only_for("class_check_threshold", "defence", "class_check"),
    _only_for("assumed_poisoners", "defence", "trimmed_mean", "multi_krum"),
    _Rule(["client_loop"], "it changes only speed and rounding", lambda s: True),
)

_BY_TASK: dict[str, Iterable[_Rule]] = {
    "cost": (*_COST_RULES, *_RULES, *_DRAWN_CELL_RULES),
    "train": (*_TRAINING_RULES, *_RULES, *_DRAWN_CELL_RULES),
    "solve": (*_COST_RULES, *_RULES),
}


def why_idle(
    name: str, settings: Settings, task: str, replaced: Mapping[str, str | None] = {}
) -> str | None:
    """Why `name` cannot affect a "cost" trial, a "train" run or a file's "solve", if it cannot.

    `replaced` has the reasons for settings that a user's files do without.
    """
    if name in read_by_parts(settings):
        return None
    reasons = (
        rule.reason for rule in _BY_TASK[task] if name in rule.names and rule.holds(settings)
    )
    return replaced.get(name) or next(reasons, None)


def asks_for_something(name: str, value: Any) -> bool:
    """False for a fixed value that is as meant even where it has no effect, such as 0 for off."""
    return name != "client_loop" and value not in (0, DEFAULTS[name])


def note_idle(subject: str, reason: str) -> None:
    note(f"{subject} cannot affect the results: {reason}")


def note_idle_settings(settings: Settings, task: str, replaced: Mapping[str, str] = {}) -> None:
    for name, value in vars(settings).items():
        if (reason := why_idle(name, settings, task, replaced)) and asks_for_something(name, value):
            note_idle(name, reason)
