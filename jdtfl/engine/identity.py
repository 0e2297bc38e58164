"""The hash that names a point's work. The number of trials is left out, so a rerun tops up."""

import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jdtfl.faults import training_faults
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import DEFAULTS

# Raise this with a change that alters all results. One that alters some is a fault's correction.
MODEL_VERSION = 1


def plain_value(name: str, value: Any) -> Any:
    """A setting's value as JSON and CSV show it."""
    if isinstance(value, Plugin):
        return value.label
    if name in SPECS and SPECS[name].whole and value is not None:
        return int(value)
    return value


def plain_settings(settings: Settings, task: str) -> dict[str, Any]:
    """The settings that bear on `task`."""
    return {
        name: plain_value(name, value)
        for name, value in vars(settings).items()
        if task == "train" or not SPECS[name].training_only
    }


def _defining(settings: Settings, task: str) -> dict[str, Any]:
    # Defaults are left out, so that a later version's new settings do not orphan this work.
    plain = plain_settings(settings, task)
    return {name: value for name, value in plain.items() if value != DEFAULTS[name]}


def work_id(
    task: str, seed: int, settings: Settings, baseline: Settings | None = None, **more: Any
) -> str:
    defining = {
        "model_version": MODEL_VERSION,
        "task": task,
        "seed": seed,
        "settings": _defining(settings, task),
        "baseline": baseline and _defining(baseline, task),
        **more,
    }
    if task == "train" and (faults := training_faults(plain_settings(settings, task))):
        defining["corrected"] = faults
    return digest_of(defining)


def digest_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def has_plugins(*settings: Settings | None) -> bool:
    return any(
        isinstance(value, Plugin) for each in settings if each for value in vars(each).values()
    )


def forget_traces(settings: Iterable[Settings | None]) -> None:
    """JAX remembers a function by identity, and would miss an edit to a global that it reads."""
    if has_plugins(*settings):
        jax.clear_caches()


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of what `function` computes, as opposed to its source.

    It sees through helpers, globals and captured arrays, and ignores comments. Tracing also shows
    a plug-in's mistakes before any work starts.
    """
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",))
    return digest_of(lowered.as_text())
