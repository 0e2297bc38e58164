"""Settings as JSON and CSV show them."""

from collections.abc import Mapping
from typing import Any

from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import SPECS, Settings


def plain_value(name: str, value: Any) -> Any:
    if isinstance(value, Plugin):
        return value.label
    if name in SPECS and SPECS[name].whole and value is not None:
        return int(value)
    return value


def plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain_value(name, value) for name, value in values.items()}


def plain_settings(settings: Settings, task: str) -> dict[str, Any]:
    """The settings that bear on `task`."""
    return {
        name: plain_value(name, value)
        for name, value in vars(settings).items()
        if task == "train" or not SPECS[name].training_only
    }


def has_plugins(*settings: Settings | None) -> bool:
    return any(Plugin in map(type, vars(each).values()) for each in settings if each)
