"""Defaults that come from a user's files. A setting that the user names always wins over them."""

from collections.abc import Mapping
from typing import Any

from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import DEFAULTS, Settings


def is_named(settings: Settings, name: str) -> bool:
    return name in settings.named or getattr(settings, name) != DEFAULTS[name]


def with_implied(settings: Settings, implied: Mapping[str, Any]) -> Settings:
    return settings.replace(**{n: v for n, v in implied.items() if not is_named(settings, n)})


def gives_sizes(settings: Settings) -> bool:
    """Whether the partition says how many samples each client has, and not the settings."""
    return isinstance(settings.partition, Plugin) or settings.partition == "natural"
