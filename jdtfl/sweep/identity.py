"""The hash that names a point's work. The number of trials is left out, so a rerun tops up."""

import hashlib
import json
from typing import Any

from jdtfl.settings import SPECS, Settings

# Raise this with any change that alters results, so that old work is not resumed.
MODEL_VERSION = 1

_DEFAULTS = vars(Settings())


def plain_value(name: str, value: Any) -> Any:
    """A setting's value as JSON and CSV show it."""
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
    return {name: value for name, value in plain.items() if value != _DEFAULTS[name]}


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
    return hashlib.sha256(json.dumps(defining, sort_keys=True).encode()).hexdigest()[:24]
