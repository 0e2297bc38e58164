"""Keeps jaxlib 0.10.2 from miscompiling sums on a CPU.

That version hands a reduction to the YNNPACK library together with the arithmetic around it, and
at some batch sizes gets wrong numbers back. The XLA flag that stops it cannot be set from inside
a user's `jit`. A rounding to the precision that a value already has can: it changes no bit, and
YNNPACK does not know it, so a reduction between two of them is compiled alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.extend import core

from jdtfl.numerics.programs import rewritten

MISCOMPILING_JAXLIB = "0.10.2"
NEEDED = jaxlib.__version__ == MISCOMPILING_JAXLIB

_REDUCTIONS = frozenset(
    {"reduce", "reduce_sum", "reduce_max", "reduce_min", "cumsum", "cummax", "cummin"}
    | {"reduce_window", "reduce_window_sum", "reduce_window_max", "reduce_window_min"}
)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _is_real_array(variable: Any) -> bool:
    return _is_real(variable) and variable.aval.ndim > 0


def _reduces(equation: Any) -> bool:
    reduces = equation.primitive.name in _REDUCTIONS
    if equation.primitive.name == "dot_general":  # XLA writes a product of two vectors as a sum
        _, (batch_axes, _) = equation.params["dimension_numbers"]
        reduces = set(equation.outvars[0].aval.shape[len(batch_axes) :]) <= {1}
    return reduces and any(map(_is_real_array, equation.invars))


def _fence(beside: Any, source: Any, target: Any) -> Any:
    bits = jnp.finfo(source.aval.dtype)
    return beside.replace(
        primitive=jax.lax.reduce_precision_p,
        params={"exponent_bits": bits.nexp, "mantissa_bits": bits.nmant},
        invars=[source],
        outvars=[target],
    )


def _between_fences(equation: Any) -> list[Any]:
    inputs = {n: core.Var(v.aval) for n, v in enumerate(equation.invars) if _is_real_array(v)}
    outputs = {n: core.Var(v.aval) for n, v in enumerate(equation.outvars) if _is_real(v)}
    return [
        *(_fence(equation, equation.invars[n], new) for n, new in inputs.items()),
        equation.replace(
            invars=[inputs.get(n, old) for n, old in enumerate(equation.invars)],
            outvars=[outputs.get(n, old) for n, old in enumerate(equation.outvars)],
        ),
        *(_fence(equation, new, equation.outvars[n]) for n, new in outputs.items()),
    ]


def with_fences(program: Any) -> Any:
    """A traced program with a fence on either side of every reduction in it."""
    if not NEEDED:
        return program
    return rewritten(program, lambda e: _between_fences(e) if _reduces(e) else None)
