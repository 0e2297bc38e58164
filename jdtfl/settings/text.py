"""Settings to and from text: `--set` on the command line, and plain values for JSON and CSV."""

from collections.abc import Iterable, Mapping
from typing import Any

from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import SPECS, spec_of
from jdtfl.settings.values import Settings
from jdtfl.system.messages import InputError


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Return the checked values in `--set NAME=VALUE` arguments, by name."""
    values = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, as in bandwidth_hz=2e6, not {assignment!r}")
        name = name.strip().lower()
        values[name] = spec_of(name).checked(name, spec_of(name).parsed(name, text))
    return values


def plain_value(name: str, value: Any) -> Any:
    """Return a setting's value as JSON can hold it. A user's part becomes its label."""
    if isinstance(value, Plugin):
        return value.label
    if name in SPECS and SPECS[name].whole and value is not None:
        return int(value)
    return value


def plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `plain_value` of each entry."""
    return {name: plain_value(name, value) for name, value in values.items()}


def plain_settings(settings: Settings, task: str) -> dict[str, Any]:
    """Return the plain values of the settings that apply to a `task`, "cost" or "train"."""
    return {
        name: plain_value(name, value)
        for name, value in vars(settings).items()
        if task == "train" or not SPECS[name].training_only
    }
