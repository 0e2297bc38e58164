"""`jax.jit` for functions that call a user's part, which may have changed since the last call.

JAX knows a function by its identity, so it would miss a new value of a global that the part reads.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jdtfl.numerics.programs import constants, equations
from jdtfl.numerics.streams import is_key
from jdtfl.settings.notes import without_notes

Function = TypeVar("Function", bound=Callable[..., Any])
Trace = Callable[[], Any]  # returns a traced program

# Each holds compiled programs, and a loop over a global would make them without end.
_MOST_VERSIONS = 32
_OUTSIDE_JAX = frozenset({"pure_callback", "io_callback", "buffer_callback", "ffi_call"})
_JIT_METHODS = ("lower", "trace", "eval_shape", "clear_cache", "_cache_size")


def array_digest(array: Any) -> str:
    if isinstance(array, jax.Array) and is_key(array):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def calls_outside_jax(program: Any) -> list[Any]:
    """The steps of a traced program whose code JAX cannot see, such as `jax.pure_callback`."""
    return [step for step in equations(program) if step.primitive.name in _OUTSIDE_JAX]


def version_of(trace: Trace) -> Hashable:
    """A value that is equal for traced programs that compute the same, within this process."""
    with without_notes():
        program = trace()
    values = list(constants(program))
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return object()
    # A callback runs as it is at the time, so only its identity matters.
    callbacks = tuple(step.params.get("callback") for step in calls_outside_jax(program))
    text = re.sub(r" at 0x\w+", "", str(program))  # each trace has new helper functions
    return text, tuple(map(array_digest, values)), callbacks


@functools.lru_cache(maxsize=_MOST_VERSIONS)
def _jitted(function: Callable[..., Any], static_argnums: Any, version: Hashable) -> Any:
    return jax.jit(functools.partial(function), static_argnums=static_argnums)


def with_methods_of(jitted: Any, function: Any) -> Any:
    """Give `function` the methods of a jitted one, such as `lower`."""
    for name in _JIT_METHODS:
        setattr(function, name, getattr(jitted, name, None))
    return function


def jit_with_parts(
    parts_of: Callable[..., Trace | None], static_argnums: int | None = None
) -> Callable[[Function], Function]:
    """A `jax.jit` that compiles anew whenever the user's parts compute something else.

    `parts_of` takes the function's arguments. It returns a way to trace the user's parts that the
    function would call, or None if there are none.
    """

    def decorate(function: Function) -> Function:
        built_in = jax.jit(function, static_argnums=static_argnums)

        @functools.wraps(function)
        def current(*arguments: Any, **named: Any) -> Any:
            trace = parts_of(*arguments, **named)
            if trace is None or jax.config.values["jax_disable_jit"]:
                return built_in(*arguments, **named)
            return _jitted(function, static_argnums, version_of(trace))(*arguments, **named)

        return with_methods_of(built_in, current)

    return decorate
