"""Users' own parts (plug-ins): finding them by name, and calling them with clear errors.

A part is a function or object that a user passes as the value of a setting, such as `scheme`.
"""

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
from jdtfl.settings.spelling import unknown_name
from jdtfl.settings.stateful import STATEFUL_SETTINGS, Memory, Stateful, next_state, stateful_in
from jdtfl.settings.user_modules import import_part_module
from jdtfl.system.messages import InputError

# Equal plug-ins share their traces, so they also share the record of the settings that they read.
_settings_read = weakref.WeakValueDictionary[int, set[str]]()
# While the id of some work is computed, this holds a function that is told of each call of a user's
# part.
fingerprint_hook: Any = jax.make_user_context(None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plugin:
    """A user's part as the value of a setting.

    Like a function under `jit`, it compares by identity.

    Attributes:
        part: The user's function or object.
        label: Its name in tables and figures.
        reads: The names of the settings that it has read so far.
    """

    part: Any
    label: str
    reads: set[str]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plugin) and other.part is self.part

    def __hash__(self) -> int:
        return id(self.part)

    def __repr__(self) -> str:
        return self.label


def _describe_failure(error: BaseException) -> str:
    """Describe an error, with the last line of the user's own code that led to it."""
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


def _import_part(setting: str, reference: str) -> Any:
    """Import the object that "module:name" refers to."""
    module_name, _, name = reference.rpartition(":")
    if module_name.endswith(".py") or {"/", "\\"} & set(module_name):
        stem = PureWindowsPath(module_name).stem
        raise InputError(f"{setting}: name a module, not a file, as in {stem}:{name}")
    try:
        module = import_part_module(module_name)
    except Exception as error:
        raise InputError(
            f"{setting}: cannot import {module_name!r}. {_describe_failure(error)}"
        ) from error
    if not hasattr(module, name):
        raise unknown_name(f"name in {module_name}", name, (n for n in vars(module) if n[0] != "_"))
    return getattr(module, name)


def plugin_from(setting: str, value: Any) -> Plugin:
    """Return the plug-in for a user's object, or for "module:name", which imports the module."""
    if isinstance(value, Plugin):
        return value
    part = _import_part(setting, value) if isinstance(value, str) else value
    if setting == "partition" and is_sequence(part):
        part = ClientIds(part)
    if stateful := stateful_in(part):
        if setting not in STATEFUL_SETTINGS:
            raise InputError(
                f"{setting} cannot be Stateful. These can: {', '.join(STATEFUL_SETTINGS)}"
            )
    elif not (callable(part) or hasattr(part, "update")) or isinstance(part, dict | set):
        raise InputError(
            f"{setting} must be a name, 'module:name' or a function, not {reprlib.repr(part)}"
        )
    named = stateful.step if stateful else part
    named = getattr(named, "func", named)  # A `functools.partial` has no name of its own.
    label = value if isinstance(value, str) else getattr(named, "__name__", type(part).__name__)
    return Plugin(part, label, _settings_read.setdefault(id(part), set()))


def resolve_part(value: Any, built_in: Mapping[str, Any]) -> Any:
    """Return the user's part in a setting's `value`, or the `built_in` one that it names."""
    return value.part if isinstance(value, Plugin) else built_in[value]


def checked_call(what: str, part: Callable[..., Any], **arguments: Any) -> Any:
    """Call a part with positional arguments, and explain a wrong signature or a failure.

    Parts run while JAX traces, so their mistakes show before any long work.

    Args:
        what: The part's name in messages, such as "scheme my_module:my_scheme".
        part: The function to call.
        **arguments: Its arguments in order. Their names appear only in messages.
    """
    try:
        inspect.signature(part).bind(*arguments.values())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must take ({', '.join(arguments)}): {error}") from None
    with explaining_errors(what):
        return part(*arguments.values())


def fingerprinted_call(what: str, part: Callable[..., Any], **arguments: Any) -> Any:
    """Call a part as `checked_call` does. If it is a user's, it also enters the id of the work."""
    answer = checked_call(what, part, **arguments)
    if not (inspect.isfunction(part) and str(part.__module__).startswith("jdtfl.")):
        add_fingerprint(what, part, **arguments)
    return answer


def add_fingerprint(what: str, function: Callable[..., Any], **arguments: Any) -> None:
    """Make what `function` computes from these arguments count towards the id of the work."""
    if fingerprint_hook.value:
        fingerprint_hook.value(what, function, arguments)


def call_with_memory(
    memory: Memory | None, setting: str, what: str, part: Any, **arguments: Any
) -> Any:
    """Call a part. If it is `Stateful`, pass it its state and store the next one in `memory`."""
    if not isinstance(part, Stateful):
        return fingerprinted_call(what, part, **arguments)
    if memory is None or setting not in memory:
        raise InputError(
            f"{what} is Stateful, so it needs the rounds of a training run. Outside training, "
            "pass a plain function"
        )
    answer = fingerprinted_call(what, part.step, state=memory[setting], **arguments)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise InputError(f"{what} is Stateful, so its step must return (state, answer)")
    memory[setting] = next_state(what, answer[0], memory[setting])
    return answer[1]


@contextlib.contextmanager
def explaining_errors(what: str) -> Iterator[None]:
    """Turn a failure of the user's code into an InputError that names `what` failed."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        hint = ""
        if isinstance(error, jax.errors.JAXTypeError):
            hint = " A part runs under jit: use jax.numpy, and jnp.where in place of if."
        raise InputError(f"{what} failed. {_describe_failure(error)}{hint}") from error


def checked_array(what: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """Return a part's result as an array of `dtype`, or raise if its shape or type is wrong."""
    found = getattr(value, "shape", None)
    if found != shape:
        described = f"a {type(value).__name__}" if found is None else f"shape {found}"
        raise InputError(f"{what} must be an array of shape {shape}, not {described}")
    if jnp.iscomplexobj(value) or (dtype is bool and value.dtype != bool):
        raise InputError(
            f"{what} must be {'boolean' if dtype is bool else 'real'}, not {value.dtype}"
        )
    return jnp.asarray(value, dtype)
