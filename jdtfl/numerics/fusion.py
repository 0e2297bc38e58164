"""Control over XLA's fusion: which values are computed once and stored, and how they round.

A CPU's kernels have one result each. XLA copies every cheap operation into each kernel that needs
it, and its barriers do not stop that before JAX 0.12. It does store a quotient. So on a CPU a value
is divided by a one that XLA cannot see and LLVM can: XLA stores the result, and LLVM drops the
division.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.numerics.platforms import per_platform

Arrays = TypeVar("Arrays")  # A pytree of numerical arrays.


def _divided_by_one(values: Arrays) -> Arrays:
    def divided(value: Array) -> Array:
        width = 8 * value.dtype.itemsize
        unsigned = np.dtype(f"uint{width}")
        bits = jax.lax.bitcast_convert_type(value, unsigned)
        one = ((bits >> (width - 1)) >> 1) | np.ones((), value.dtype).view(unsigned)
        return jax.lax.div(value, jax.lax.bitcast_convert_type(one, value.dtype))

    return jax.tree.map(divided, values)


def materialise(values: Arrays) -> Arrays:
    """Return `values`, computed once and stored in memory, on every platform."""
    return per_platform(values, cpu=_divided_by_one, accelerator=jax.lax.optimization_barrier)


def materialise_on_cpu(values: Arrays) -> Arrays:
    """Return `values`, which a CPU stores and an accelerator may keep in its registers."""
    return per_platform(values, cpu=_divided_by_one, accelerator=lambda same: same)


def unfused(positive: Array) -> Array:
    """Return a positive product, kept out of any fused multiply-add.

    All sums with it then round alike.
    """
    return jnp.maximum(positive, 0)


@jax.custom_jvp
def running_maximum(so_far: Array, value: Array) -> Array:
    """Return the next value of a running maximum, which keeps NaN as `jnp.maximum` does.

    On a CPU, `jnp.maximum` would update it in place by a masked store, which takes five times as
    long on AMD's processors.
    """
    chosen = jnp.where(so_far >= value, so_far, value)
    bits = jax.lax.bitcast_convert_type(chosen, f"int{8 * chosen.itemsize}")
    # A float whose bits are all ones is a NaN.
    return jax.lax.bitcast_convert_type(bits | -jnp.isnan(so_far).astype(bits.dtype), chosen.dtype)


running_maximum.defjvp(
    lambda pair, tangents: (running_maximum(*pair), jax.jvp(jnp.maximum, pair, tangents)[1])
)
