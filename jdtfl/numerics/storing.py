"""Telling the compiler to store a value, and not to compute it again wherever it is read.

A CPU's kernels have one result each. Its compiler copies every cheap operation into each kernel
that needs it, and its barriers do not stop that before JAX 0.12. It does keep a quotient. So a CPU
divides the value by a one that XLA cannot see and LLVM can: the first stores the result, and the
second drops the division.
"""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jdtfl.numerics.paths import by_path

Arrays = TypeVar("Arrays")  # a pytree of arrays of numbers


def _divided_by_one(values: Arrays) -> Arrays:
    def divided(value: Array) -> Array:
        width = 8 * value.dtype.itemsize
        unsigned = np.dtype(f"uint{width}")
        bits = jax.lax.bitcast_convert_type(value, unsigned)
        one = ((bits >> (width - 1)) >> 1) | np.ones((), value.dtype).view(unsigned)
        return jax.lax.div(value, jax.lax.bitcast_convert_type(one, value.dtype))

    return jax.tree.map(divided, values)


def stored(values: Arrays) -> Arrays:
    """Return `values`, computed once on every platform."""
    return by_path(values, cpu=_divided_by_one, accelerator=jax.lax.optimization_barrier)


def stored_on_cpu(values: Arrays) -> Arrays:
    """Return `values`, which an accelerator is free to keep in its registers."""
    return by_path(values, cpu=_divided_by_one, accelerator=lambda same: same)
