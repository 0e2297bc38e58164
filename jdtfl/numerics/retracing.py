"""A `jax.jit` for functions that call a user's part, which may have changed since the last call.

JAX knows a function by its identity, so it would miss a new value of a global that the part reads.
"""

import functools
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

from jdtfl.numerics.fingerprints import fingerprinted_by_name
from jdtfl.numerics.jaxprs import array_digest, calls_outside_jax, constants, text_of
from jdtfl.numerics.platforms import check_compiler, force_path, forced_path
from jdtfl.system.messages import without_notes

Function = TypeVar("Function", bound=Callable[..., Any])
Trace = Callable[[], Any]  # It returns a traced program.

# Each version holds compiled programs, and a loop over a global would make new ones without end.
_MAX_VERSIONS = 32
_code_digest: Any = jax.make_user_context(None)
_JIT_METHODS = ("lower", "trace", "eval_shape", "clear_cache", "_cache_size")


def separate_traces(digest: str | None) -> AbstractContextManager[None]:
    """Keep JAX's cached traces apart for each `digest` of what users' parts compute."""
    return _code_digest(digest)


def program_version(trace: Trace) -> Hashable:
    """Return a value that is equal for traced programs that compute the same, in this process."""
    with without_notes():
        program = trace()
    values = list(constants(program))
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return object()
    # A callback runs as it is at the time, so only its identity matters.
    callbacks = tuple(step.params.get("callback") for step in calls_outside_jax(program))
    return text_of(program), tuple(map(array_digest, values)), callbacks


@functools.lru_cache(maxsize=_MAX_VERSIONS)
def _jitted(function: Callable[..., Any], static_argnums: Any, version: Hashable) -> Any:
    return jax.jit(functools.partial(function), static_argnums=static_argnums)


class _LikeJitted:
    """A function with the methods of a jitted one, such as `lower`.

    They are not in its `__dict__`, from where `jax.vmap` would copy them onto another function.
    """

    __slots__ = ("__dict__", "__weakref__", "_function", "_jitted")

    def __init__(self, jitted: Any, function: Callable[..., Any]) -> None:
        self._jitted, self._function = jitted, function
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._function(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name not in _JIT_METHODS:
            raise AttributeError(name)
        return getattr(self._jitted, name)

    def __reduce__(self) -> str:
        return self._function.__qualname__  # It is pickled by name, as a function is.


def with_jit_methods(jitted: Any, function: Any) -> Any:
    """Return `function`, with the methods of `jitted`, such as `lower`."""
    return _LikeJitted(jitted, function)


def jit_with_parts(
    parts_of: Callable[..., Trace | None], static_argnums: int | None = None
) -> Callable[[Function], Function]:
    """Return a `jax.jit` decorator that compiles anew whenever users' parts compute something else.

    Args:
        parts_of: A function of the decorated function's arguments. It returns a function that
            traces the users' parts that would be called, or None if there are none.
        static_argnums: As for `jax.jit`.
    """

    def decorate(function: Function) -> Function:
        built_in = jax.jit(function, static_argnums=static_argnums)

        @functools.wraps(function)
        def current(*arguments: Any, **named: Any) -> Any:
            check_compiler()
            with force_path(forced_path()):  # Or JAX would reuse the trace of another path.
                trace = parts_of(*arguments, **named)
                if trace is None or jax.config.values["jax_disable_jit"]:
                    return built_in(*arguments, **named)
                return _jitted(function, static_argnums, program_version(trace))(
                    *arguments, **named
                )

        return with_jit_methods(built_in, fingerprinted_by_name(current))

    return decorate
