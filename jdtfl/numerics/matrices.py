"""Matrices at full precision. Small ones have any batch as trailing axes, and sums for products."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, "N *batch"]
Matrix = Float[Array, "N N *batch"]

# By default, accelerators would round the factors to half precision.
matmul = functools.partial(jnp.matmul, precision="highest")


def times(matrix: Matrix, vector: Vector) -> Vector:
    return (matrix * vector[None]).sum(1)


def sum_of_outer(left: Matrix, right: Matrix) -> Matrix:
    """leftᵀ·right, one row at a time, so that memory stays O(N²)."""
    return jax.lax.scan(
        lambda sum_, rows: (sum_ + rows[0][:, None] * rows[1][None], None),
        jnp.zeros_like(left),
        (left, right),
    )[0]


def cholesky(matrix: Matrix, identity: Array) -> Matrix:
    """The upper triangular U of matrix = UᵀU. LAPACK would want the batch first."""
    least_pivots = (matrix * identity).sum(1) * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        n, unit, onwards, least_pivot = step
        root = jnp.sqrt(jnp.maximum(rest[n, n], least_pivot))[None]
        row = jnp.where(unit > 0, root, onwards * rest[n] / root)
        return rest - row[:, None] * row[None], row

    steps = (jnp.arange(len(matrix)), identity, identity.cumsum(1), least_pivots)
    return jax.lax.scan(eliminate, matrix, steps)[1]


def substitute(rows: Matrix, values: Vector, reverse: bool) -> Vector:
    """Solve rowsᵀ·x = values for triangular `rows`."""

    def eliminate(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        n, row = step
        unknown = rest[n] / row[n]
        return rest - row * unknown[None], unknown

    return jax.lax.scan(eliminate, values, (jnp.arange(len(rows)), rows), reverse=reverse)[1]
