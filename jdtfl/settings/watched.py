"""Which settings a user's own part reads. It may give a meaning to any of them."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from jdtfl.settings.parts import Plugin, call_remembering, chosen, observed_call
from jdtfl.settings.schema import SPECS, Settings, flatten, flatten_with_keys, unflatten
from jdtfl.settings.stateful import REMEMBERING, Memory, checked_state, stateful_in


class _Watched(Settings):
    __slots__ = ("parameter_count", "reader")

    def __getattribute__(self, name: str) -> Any:
        if name in SPECS or name == "__dict__":
            # A copy has no reader, and needs none: copying reads everything.
            with contextlib.suppress(AttributeError):
                super().__getattribute__("reader").reads.update([name] if name in SPECS else SPECS)
        return super().__getattribute__(name)


_unflatten: Any = functools.partial(unflatten, kind=_Watched)
jax.tree_util.register_pytree_with_keys(_Watched, flatten_with_keys, _unflatten, flatten)


def shown_to(part: Any, settings: Settings) -> Settings:
    """`settings` as the value `part` of a setting gets them."""
    if not isinstance(part, Plugin):
        return settings
    leaves, static = flatten(settings)
    watched = _unflatten(static, leaves)
    object.__setattr__(watched, "reader", part)
    return watched


def unwatched(value: Any) -> Any:
    """Return the values of settings that are `shown_to` a part by name, without reading them."""
    return object.__getattribute__(value, "__dict__") if isinstance(value, _Watched) else value


def call_part(
    name: str,
    built_in: Mapping[str, Any],
    settings: Settings,
    memory: Memory | None = None,
    **arguments: Any,
) -> Any:
    """Call the part that the setting `name` chooses, with `arguments` and then the settings."""
    value = getattr(settings, name)
    part, shown = chosen(value, built_in), shown_to(value, settings)
    return call_remembering(memory, name, f"{name} {value}", part, **arguments, settings=shown)


def first_memory(
    settings: Settings, parameter_count: int, names: Iterable[str] = REMEMBERING
) -> Memory:
    memory = {}
    for name in names:
        value = getattr(settings, name)
        if isinstance(value, Plugin) and (part := stateful_in(value.part)):
            shown = shown_to(value, settings)
            object.__setattr__(shown, "parameter_count", parameter_count)
            state = observed_call(f"init of {name} {value}", part.init, settings=shown)
            memory[name] = checked_state(f"{name} {value}", state)
    return memory


def read_by_parts(settings: Settings) -> set[str]:
    """The settings that its own parts have read in the programs that were traced so far."""
    parts = (value for value in vars(settings).values() if isinstance(value, Plugin))
    return set().union(*(part.reads for part in parts))
