"""Defaults that a user's files imply, such as no fading on measured channels.

A setting that the user names always wins over them.
"""

from collections.abc import Mapping
from typing import Any

from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import DEFAULTS, Settings


def is_named(settings: Settings, name: str) -> bool:
    """Return whether the user has given this setting, even if at its default."""
    return name in settings.named or getattr(settings, name) != DEFAULTS[name]


def with_implied_defaults(settings: Settings, implied: Mapping[str, Any]) -> Settings:
    """Return `settings` with the `implied` values, except where the user named others."""
    return settings.replace(**{n: v for n, v in implied.items() if not is_named(settings, n)})


def partition_sets_sizes(settings: Settings) -> bool:
    """Return whether the partition decides each client's number of samples."""
    return isinstance(settings.partition, Plugin) or settings.partition == "natural"
