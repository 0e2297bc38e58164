"""Tracking which settings a user's part reads.

A part may give a meaning to any setting. One that it reads is therefore never reported as unused.
"""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from jdtfl.settings.parts import Plugin, call_with_memory, fingerprinted_call, resolve_part
from jdtfl.settings.schema import SPECS
from jdtfl.settings.stateful import STATEFUL_SETTINGS, Memory, checked_state, stateful_in
from jdtfl.settings.values import Settings, flatten, flatten_with_keys, unflatten


class _TrackedSettings(Settings):
    """Settings that add the name of each setting that is read to `reader.reads`."""

    __slots__ = ("parameter_count", "reader")

    def __getattribute__(self, name: str) -> Any:
        if name in SPECS or name == "__dict__":
            # A copy has no reader, and needs none: copying reads everything.
            with contextlib.suppress(AttributeError):
                super().__getattribute__("reader").reads.update([name] if name in SPECS else SPECS)
        return super().__getattribute__(name)


_unflatten: Any = functools.partial(unflatten, kind=_TrackedSettings)
jax.tree_util.register_pytree_with_keys(_TrackedSettings, flatten_with_keys, _unflatten, flatten)


def tracked_for(part: Any, settings: Settings) -> Settings:
    """Return the settings to pass to `part`, which is the value of a setting such as `scheme`."""
    if not isinstance(part, Plugin):
        return settings
    leaves, static = flatten(settings)
    tracked = _unflatten(static, leaves)
    object.__setattr__(tracked, "reader", part)
    return tracked


def untracked_values(value: Any) -> Any:
    """Return the values of tracked settings by name, without counting that as reading them."""
    return (
        object.__getattribute__(value, "__dict__") if isinstance(value, _TrackedSettings) else value
    )


def call_part(
    name: str,
    built_in: Mapping[str, Any],
    settings: Settings,
    memory: Memory | None = None,
    **arguments: Any,
) -> Any:
    """Call the part that a setting chooses.

    Args:
        name: The setting, such as "fading".
        built_in: The built-in parts of that setting, by name.
        settings: The settings, which the part gets as its last argument.
        memory: The states of `Stateful` parts, in training. This part's state is replaced.
        **arguments: The part's other arguments, in order.
    """
    value = getattr(settings, name)
    part, tracked = resolve_part(value, built_in), tracked_for(value, settings)
    return call_with_memory(memory, name, f"{name} {value}", part, **arguments, settings=tracked)


def initial_memory(
    settings: Settings, parameter_count: int, names: Iterable[str] = STATEFUL_SETTINGS
) -> Memory:
    """Return the first state of each `Stateful` part among the settings with these `names`."""
    memory = {}
    for name in names:
        value = getattr(settings, name)
        if isinstance(value, Plugin) and (part := stateful_in(value.part)):
            tracked = tracked_for(value, settings)
            object.__setattr__(tracked, "parameter_count", parameter_count)
            state = fingerprinted_call(f"init of {name} {value}", part.init, settings=tracked)
            memory[name] = checked_state(f"{name} {value}", state)
    return memory


def read_by_parts(settings: Settings) -> set[str]:
    """Return the settings that users' parts have read, in the programs traced so far."""
    parts = (value for value in vars(settings).values() if isinstance(value, Plugin))
    return set().union(*(part.reads for part in parts))


def has_plugins(*settings: Settings | None) -> bool:
    """Return whether any of these settings has a user's part."""
    return any(Plugin in map(type, vars(each).values()) for each in settings if each)
