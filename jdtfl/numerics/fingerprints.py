"""Fingerprints of users' parts: what each computes, apart from the program around it.

Each part is traced alone. Where it calls one of jdtfl's functions, the trace holds only that
function's name and arguments, so a fingerprint does not depend on how jdtfl computes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jdtfl.numerics.jaxprs import array_digest, calls_outside_jax, constants, text_of
from jdtfl.numerics.platforms import force_path
from jdtfl.numerics.streams import is_key
from jdtfl.settings.parts import fingerprint_hook
from jdtfl.settings.tracked_settings import untracked_values

Function = TypeVar("Function", bound=Callable[..., Any])

_NUMERIC = (jax.Array, np.ndarray, np.generic, int, float)
_is_in_part: Any = jax.make_user_context(False)


def _placeholder(name: str, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """Return arrays of the shapes that `function` gives, which depend on all of its arguments."""
    with _is_in_part(False):
        results = jax.eval_shape(lambda: function(*arguments, **named))
    leaves, structure = jax.tree.flatten((arguments, named))

    def call(*arrays: Any) -> Any:
        numbers = (jax.random.key_data(array) if is_key(array) else array for array in arrays)
        total = sum((array.astype(jnp.float32).sum() for array in numbers), jnp.float32(0))
        return jax.tree.map(
            lambda result: jax.lax.full(result.shape, 0 if is_key(result) else total, result.dtype),
            results,
        )

    call.__name__ = f"{name}({structure})"
    return jax.jit(call)(*leaves)


def fingerprinted_by_name(function: Function) -> Function:
    """Decorate a function that users' parts may call, so that fingerprints leave out its body."""

    @functools.wraps(function)
    def decorated(*arguments: Any, **named: Any) -> Any:
        if _is_in_part.value:
            return _placeholder(function.__name__, function, *arguments, **named)
        return function(*arguments, **named)

    return decorated  # type: ignore[return-value]


def _with_placeholders(argument: Any) -> Any:
    """Replace the functions in a named tuple, such as those that a defence gets from the server."""
    fields = argument._asdict() if hasattr(argument, "_asdict") else {}
    functions = {n: functools.partial(_placeholder, n, f) for n, f in fields.items() if callable(f)}
    return argument._replace(**functions) if functions else argument


def _fingerprint(what: str, part: Callable[..., Any], arguments: dict[str, Any]) -> str | None:
    """Return the text of a part's traced program, or None if it calls code outside JAX."""

    def arrays() -> Any:
        """Return the part's results without those that are no arrays, which its caller refuses."""
        results = part(*map(_with_placeholders, arguments.values()))
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, _NUMERIC) else None, results)

    # The arguments are captured, so that the program lists only those that the part reads.
    with _is_in_part(True):
        program, shapes = jax.make_jaxpr(arrays, return_shape=True)()
    if calls_outside_jax(program):
        return None
    leaves = jax.tree.leaves_with_path({name: untracked_values(a) for name, a in arguments.items()})
    names = {id(leaf): jax.tree_util.keystr(path) for path, leaf in leaves}
    inputs = [
        names.get(id(value)) if isinstance(value, jax.core.Tracer) else array_digest(value)
        for value in constants(program)
    ]
    return text_of((what, inputs, str(program), jax.tree.structure(shapes)))


def fingerprints_of(function: Callable[..., Any], *arguments: Any) -> set[str | None]:
    """Return the fingerprint of each call of a user's part in `function(*arguments)`.

    The set includes None if a part calls code outside JAX.
    """
    found: set[str | None] = set()

    def record(*call: Any) -> None:
        found.add(_fingerprint(*call))

    # JAX has no cached trace for this new hook, and so calls every part again.
    with fingerprint_hook(record), force_path("gpu"):
        jax.eval_shape(function, *arguments)
    return found
