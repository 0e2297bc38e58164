"""Reading traced programs (jaxprs), including the loops and calls inside them."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jdtfl.numerics.streams import is_key

Equation = Any  # The classes of a jaxpr change their names between versions of JAX.

_OUTSIDE_JAX = frozenset({"pure_callback", "io_callback", "buffer_callback", "ffi_call"})


def _jaxprs(parameter: Any) -> Iterator[Any]:
    if hasattr(parameter, "eqns"):
        yield parameter
    elif type(parameter) is tuple:
        for each in parameter:
            yield from _jaxprs(each)


def equations(program: Any) -> Iterator[Equation]:
    """Yield all equations of a jaxpr, or of those in an equation's parameter."""
    for jaxpr in _jaxprs(program):
        for equation in jaxpr.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))


def constants(program: Any) -> Iterator[Any]:
    """Yield the constant values in a jaxpr and in those inside it."""
    for jaxpr in _jaxprs(program):
        yield from getattr(jaxpr, "consts", ())
        for equation in jaxpr.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
            yield from constants(tuple(equation.params.values()))


def array_digest(array: Any) -> str:
    """Return the SHA-256 hash of an array's bytes."""
    if isinstance(array, jax.Array) and is_key(array):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def calls_outside_jax(program: Any) -> list[Any]:
    """Return the equations whose code JAX cannot see, such as those of `jax.pure_callback`."""
    return [step for step in equations(program) if step.primitive.name in _OUTSIDE_JAX]


def text_of(program: Any) -> str:
    """Return a traced program's text, without the addresses that differ from trace to trace."""
    return re.sub(r" at 0x\w+", "", str(program))
