"""Finding the settings that cannot affect the results, so that the user can be told why.

The schema has the simple conditions, as `only_for` and `needs`. This file has those that combine
several settings.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from jdtfl.settings.groups import (
    ALWAYS_OPTIMAL_SCHEMES,
    DRAW_SETTINGS,
    OBJECTIVE_WEIGHTS,
    REPUTATION_SETTINGS,
    SOLVER_SCHEMES,
)
from jdtfl.settings.parts import Plugin
from jdtfl.settings.per_client import client_values_in
from jdtfl.settings.schema import DEFAULTS, GAME_SETTINGS, SPECS
from jdtfl.settings.tracked_settings import read_by_parts
from jdtfl.settings.values import Settings, access_of, partition_sets_sizes
from jdtfl.system.messages import note

_TWIN_NOISE = ("twin_noise", "twin_noise_draw")
_WEIBULL = ("weibull_ceiling", "weibull_scale", "weibull_rate")
_IN_CONTRIBUTION = ("weight_accuracy", "weight_interaction", "samples_min", "twin_size_error")
_ATTACK = ("attack", "attack_scale")
_CHANNEL = (
    *(name for name in DRAW_SETTINGS if not name.startswith(("samples", "model"))),
    "fading_correlation",
)
_ENERGY_ACCOUNTS = ("accounting", "server_energy_per_cycle_j", "battery_j", "battery_spread")
_NEVER_REJECTING = ("none", "median", "trimmed_mean", "geometric_median")
_NO_TWIN = "the scheme has no twin"
_IDEAL = "the ideal scheme has no uplink, twin or cost"

# The names of some unused settings, and the reason.
_Unused = tuple[Collection[str], str]


def scheme_is_random(settings: Settings) -> bool:
    """Return whether the scheme may draw random numbers, as a user's own may."""
    return settings.scheme == "random" or isinstance(settings.scheme, Plugin)


def has_fixed_rate(optimiser: Any) -> bool:
    """Return whether an optimiser setting is a ready-made one, which holds its learning rate."""
    return isinstance(optimiser, Plugin) and not callable(optimiser.part)


def _has_twin(settings: Settings) -> bool:
    if isinstance(settings.scheme, Plugin):
        return getattr(settings.scheme.part, "twin", True)
    return settings.scheme != "no_twin"


def _may_use_reputation(settings: Settings) -> bool:
    return settings.selection == "reputation" or isinstance(settings.selection, Plugin)


def _has_poisoners(settings: Settings) -> bool:
    return math.floor(settings.poisoners * settings.clients * (1 + 1e-6) + 0.5) > 0


def _unused_by_schema(name: str, settings: Settings) -> Iterator[_Unused]:
    spec = SPECS[name]
    for other, choices in spec.only_for.items():
        if getattr(settings, other) not in choices:
            yield [name], f"it is only for {other} = {' or '.join(choices)}"
    for other in spec.needs:
        value = getattr(settings, other)
        if value in (0, None, "none"):
            yield [name], f"{other} is {'not set' if value is None else value or 0}"


def _unused_in_game(settings: Settings) -> Iterator[_Unused]:
    if settings.scheme in ALWAYS_OPTIMAL_SCHEMES:
        yield ["solver"], f"{' and '.join(ALWAYS_OPTIMAL_SCHEMES)} are always solved by optimal"
    elif settings.scheme not in SOLVER_SCHEMES:
        yield ["solver"], f"it is only for scheme = {' or '.join(SOLVER_SCHEMES)}"
    if (access := access_of(settings)) == "over_the_air":
        yield ["power_min_w"], "over the air, a strong client must be able to send faintly"
        yield ["timing"], "over the air, all clients always send at once"
    elif access != "noma":
        yield ["subchannels", "pairing"], "the scheme's uplink is neither NOMA nor over the air"
    if settings.subchannels == 1:
        yield ["pairing"], "subchannels is 1"
    if access not in ("noma", "tdma"):
        yield ["decoding_order"], "the scheme's uplink is neither NOMA nor TDMA"
    elif access == "tdma" and settings.timing == "common" and settings.decoding_order == "best":
        yield ["decoding_order"], "after a common start, all orders of the slots take equally long"
    if access != "noma":
        yield ["sic_residual"], "the scheme's uplink is not NOMA"
    if not _has_twin(settings):
        yield ["twin_max_ratio", "server_freq_hz"], _NO_TWIN


def _unused_in_random_cells(settings: Settings) -> Iterator[_Unused]:
    """Yield what does not hold for a file of clients, which has its own N and v_max."""
    if settings.selected == 1:
        yield ["sic_residual", "timing", "decoding_order"], "only one client is selected"
    if settings.twin_max_ratio == settings.twin_size_error == 0:
        yield ["server_freq_hz"], "twin_max_ratio and twin_size_error are 0"


def _unused_by_scheme_in_training(settings: Settings) -> Iterator[_Unused]:
    is_ideal = settings.scheme == "ideal"
    if is_ideal:
        game = set(GAME_SETTINGS) - {"scheme", "twin_size_error"}
        yield [*game, "model_bits_spread", "time_budget_s", *_TWIN_NOISE, *_ENERGY_ACCOUNTS], _IDEAL
    if is_ideal and not (
        settings.selection == "best_channel" or isinstance(settings.selection, Plugin)
    ):
        yield _CHANNEL, _IDEAL
    if settings.accounting == "actual":
        reason = "under actual accounting the model and the compressor give an upload's size"
        yield ["model_bits", "model_bits_spread"], reason
    if scheme_is_random(settings):
        yield OBJECTIVE_WEIGHTS, "the scheme does not weigh energy against latency"
    if settings.latency_weight == 0:
        yield ["energy_weight"], "latency_weight is 0"
    if not _has_twin(settings):
        yield [*_TWIN_NOISE, "server_energy_per_cycle_j"], _NO_TWIN
    if (is_ideal or not _has_twin(settings)) and not _may_use_reputation(settings):
        yield ["twin_size_error"], "the scheme has no twin, and selection ignores reputation"
    if settings.resolved("selected") == settings.selected:
        yield ["oma_channels"], "it is not below selected"
    if settings.scheme == "oma" and settings.resolved("selected") == settings.oma_channels:
        yield ["selected"], "oma_channels is the limit"


def _unused_in_local_training(settings: Settings) -> Iterator[_Unused]:
    if partition_sets_sizes(settings):
        yield ["samples_min", "samples_max"], "the partition gives the clients' sizes"
    for prefix in ("", "server_"):
        if has_fixed_rate(getattr(settings, f"{prefix}optimiser")):
            yield [f"{prefix}learning_rate"], "a ready-made optimiser has its own rate"
    yield ["client_loop"], "it changes only speed and rounding"


def _unused_in_selection(settings: Settings) -> Iterator[_Unused]:
    takes_all = settings.resolved("selected") == settings.clients
    if takes_all and not isinstance(settings.selection, Plugin):
        yield ["selection", *REPUTATION_SETTINGS], "every client is selected in every round"
    if not _may_use_reputation(settings):
        yield REPUTATION_SETTINGS, "selection ignores reputation"
    differing = client_values_in(settings).keys()
    if isinstance(settings.selection, Plugin) or differing & {*_WEIBULL, *_IN_CONTRIBUTION}:
        return
    yield ["weibull_ceiling"], "it raises every reputation alike, so the same clients are selected"
    if settings.samples_min == settings.samples_max and not partition_sets_sizes(settings):
        yield [*_WEIBULL, "weight_accuracy"], "all clients have equally many samples"
    is_oracle_at_rest = settings.defence == "oracle" and not _has_poisoners(settings)
    rejects_nobody = settings.defence in _NEVER_REJECTING or is_oracle_at_rest
    if rejects_nobody and not isinstance(settings.attack, Plugin):
        yield ["forgiveness", "weight_interaction"], "the defence rejects nobody"


def _unused_in_attack(settings: Settings) -> Iterator[_Unused]:
    if not _has_poisoners(settings):
        yield [*_ATTACK, "attack_start_round"], "there are no poisoners"
        yield ["poisoners"], "that share of the clients rounds to none"
    if settings.attack_start_round > settings.resolved("rounds"):
        reason = "attack_start_round is past the last round"
        yield [*_ATTACK, "attack_start_round", "poisoners"], reason
    if settings.defence == "oracle":
        yield _ATTACK, "the oracle drops whatever poisoners send"


def _unused(name: str, settings: Settings, task: str) -> Iterator[_Unused]:
    if task != "train" and SPECS[name].training_only:
        yield [name], "it is for training only"
    yield from _unused_by_schema(name, settings)
    if task == "train":
        yield from _unused_by_scheme_in_training(settings)
        yield from _unused_in_local_training(settings)
        yield from _unused_in_selection(settings)
        yield from _unused_in_attack(settings)
    elif not _has_twin(settings):
        yield ["twin_size_error"], _NO_TWIN
    yield from _unused_in_game(settings)
    if task != "solve":
        yield from _unused_in_random_cells(settings)


def why_unused(
    name: str, settings: Settings, task: str, replaced: Mapping[str, str | None] = {}
) -> str | None:
    """Return why a setting cannot affect the results, or None if it can.

    Args:
        name: The setting, or a user's parameter.
        settings: All settings.
        task: "cost" for a Monte Carlo sweep, "train" for training, or "solve" for a file of
            clients.
        replaced: The reasons for the settings that a user's files take the place of.
    """
    if name in read_by_parts(settings):
        return None
    if name not in SPECS:
        return "no part or metric of yours reads it, and no setting is derived from it"
    reasons = (reason for names, reason in _unused(name, settings, task) if name in names)
    return replaced.get(name) or next(reasons, None)


def expects_an_effect(name: str, value: Any) -> bool:
    """Return whether a user who gives this value expects an effect, unlike one who gives 0."""
    return name != "client_loop" and value not in (0, DEFAULTS.get(name))


def note_unused(subject: str, reason: str) -> None:
    """Tell the user that `subject`, such as a setting or an axis, has no effect."""
    note(f"{subject} cannot affect the results: {reason}")


def note_unused_settings(settings: Settings, task: str, replaced: Mapping[str, str] = {}) -> None:
    """Give a note on each setting that the user has changed to no effect."""
    values = {name: getattr(settings, name) for name in SPECS} | dict(settings.parameters)
    for name, value in values.items():
        reason = why_unused(name, settings, task, replaced)
        if reason and expects_an_effect(name, value):
            note_unused(name, reason)
