"""Users' own parts: finding them by name, and calling them with their mistakes explained."""

import contextlib
import dataclasses
import inspect
import os
import reprlib
import sys
import traceback
import weakref
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.settings.client_ids import ClientIds, is_sequence
from jdtfl.settings.errors import InputError, unknown_name
from jdtfl.settings.stateful import REMEMBERING, Memory, Stateful, next_state, stateful_in
from jdtfl.settings.user_modules import import_part_module

# Equal plug-ins share their traces, and so what those have shown.
_reads = weakref.WeakValueDictionary[int, set[str]]()
# Holds a function that is shown each call of a user's part, while the id of some work is made.
observer: Any = jax.make_user_context(None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plugin:
    """A user's part as a setting's value. Like a function under `jit`, it counts by identity."""

    part: Any
    label: str
    reads: set[str]  # the settings that it has looked at

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plugin) and other.part is self.part

    def __hash__(self) -> int:
        return id(self.part)

    def __repr__(self) -> str:
        return self.label


def _failure(error: BaseException) -> str:
    """The error, and the last line of the user's own code on the way to it."""
    package = str(Path(__file__).parents[1]) + os.sep
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, "<frozen", sys.base_prefix))
        and "-packages" not in frame.filename
    ]
    place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}{place}: {first_line}"


def _imported(setting: str, reference: str) -> Any:
    module_name, _, name = reference.rpartition(":")
    if module_name.endswith(".py") or {"/", "\\"} & set(module_name):
        stem = PureWindowsPath(module_name).stem
        raise InputError(f"{setting}: name a module, not a file, as in {stem}:{name}")
    try:
        module = import_part_module(module_name)
    except Exception as error:
        raise InputError(f"{setting}: cannot import {module_name!r}. {_failure(error)}") from error
    if not hasattr(module, name):
        raise unknown_name(f"name in {module_name}", name, (n for n in vars(module) if n[0] != "_"))
    return getattr(module, name)


def plugin_from(setting: str, value: Any) -> Plugin:
    """A plug-in from an object, or from "module:name", which imports the module."""
    if isinstance(value, Plugin):
        return value
    part = _imported(setting, value) if isinstance(value, str) else value
    if setting == "partition" and is_sequence(part):
        part = ClientIds(part)
    if remembering := stateful_in(part):
        if setting not in REMEMBERING:
            raise InputError(f"{setting} cannot be Stateful. These can: {', '.join(REMEMBERING)}")
    elif not (callable(part) or hasattr(part, "update")) or isinstance(part, dict | set):
        raise InputError(
            f"{setting} must be a name, 'module:name' or a function, not {reprlib.repr(part)}"
        )
    named = remembering.step if remembering else part
    named = getattr(named, "func", named)
    label = value if isinstance(value, str) else getattr(named, "__name__", type(part).__name__)
    return Plugin(part, label, _reads.setdefault(id(part), set()))


def chosen(value: Any, built_in: Mapping[str, Any]) -> Any:
    """The part that a setting's value stands for."""
    return value.part if isinstance(value, Plugin) else built_in[value]


def call(what: str, part: Callable[..., Any], **arguments: Any) -> Any:
    """Call a part by position. It runs while tracing, so its mistakes show before any work."""
    try:
        inspect.signature(part).bind(*arguments.values())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must take ({', '.join(arguments)}): {error}") from None
    with explained(what):
        return part(*arguments.values())


def observed_call(what: str, part: Callable[..., Any], **arguments: Any) -> Any:
    """`call` a part that returns arrays, and show it to the `observer` unless it is built in."""
    answer = call(what, part, **arguments)
    if not (inspect.isfunction(part) and str(part.__module__).startswith("jdtfl.")):
        observe(what, part, **arguments)
    return answer


def observe(what: str, function: Callable[..., Any], **arguments: Any) -> None:
    """Make what `function` computes from these arguments a part of the work's id."""
    if observer.value:
        observer.value(what, function, arguments)


def call_remembering(
    memory: Memory | None, setting: str, what: str, part: Any, **arguments: Any
) -> Any:
    """`call`, which for a `Stateful` part also moves its state in `memory` on."""
    if not isinstance(part, Stateful):
        return observed_call(what, part, **arguments)
    if memory is None or setting not in memory:
        raise InputError(
            f"{what} is Stateful, so it needs the rounds of a training run. Elsewhere each cell "
            "stands alone: pass a plain function"
        )
    answer = observed_call(what, part.step, state=memory[setting], **arguments)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise InputError(f"{what} is Stateful, so its step must return (state, answer)")
    memory[setting] = next_state(what, answer[0], memory[setting])
    return answer[1]


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a failure of the user's code into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        traced = isinstance(error, jax.errors.JAXTypeError)
        hint = " A part runs under jit: use jax.numpy, and jnp.where in place of if." * traced
        raise InputError(f"{what} failed. {_failure(error)}{hint}") from error


def shaped(what: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """A part's result as an array, once it has the right shape."""
    found = getattr(value, "shape", None)
    if found != shape:
        described = f"a {type(value).__name__}" if found is None else f"shape {found}"
        raise InputError(f"{what} must be an array of shape {shape}, not {described}")
    if jnp.iscomplexobj(value) or (dtype is bool and value.dtype != bool):
        raise InputError(
            f"{what} must be {'boolean' if dtype is bool else 'real'}, not {value.dtype}"
        )
    return jnp.asarray(value, dtype)
