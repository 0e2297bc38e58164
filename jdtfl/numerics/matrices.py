"""Linear algebra on small matrices, with any batch in the trailing axes.

Products are written as sums, which XLA vectorises over the batch at full precision.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdtfl.numerics.batching import batch_last, broadcast_batch, max_clients, sum_clients
from jdtfl.numerics.fusion import materialise_on_cpu

Vector = Float[Array, "N *batch"]
Matrix = Float[Array, "N N *batch"]

# By default, accelerators would round the factors to half precision.
matmul = functools.partial(jnp.matmul, precision="highest")

# Up to this size, code for each row or entry runs faster than a loop, and compiles in seconds.
_MAX_UNROLLED = 8


def identity_like(vector: Vector) -> Array:
    """Return the identity matrix of a vector's size, which broadcasts over its batch."""
    return jnp.expand_dims(jnp.eye(len(vector), dtype=vector.dtype), range(2, vector.ndim + 1))


def row_sums(matrix: Matrix) -> Vector:
    """Return the sum of each row."""
    return sum_clients(matrix.swapaxes(0, 1))


def matvec(matrix: Matrix, vector: Vector) -> Vector:
    """Return the product of a matrix and a vector."""
    return row_sums(matrix * vector[None])


def sum_of_outer(left: Matrix, right: Matrix) -> Matrix:
    """Return leftᵀ·right, one row at a time, so that memory stays O(N²)."""
    if len(left) <= _MAX_UNROLLED:
        pairs = zip(*materialise_on_cpu((left, right)), strict=True)
        return functools.reduce(jnp.add, (one[:, None] * other[None] for one, other in pairs))
    return jax.lax.scan(
        lambda sum_, rows: (sum_ + rows[0][:, None] * rows[1][None], None),
        jnp.zeros_like(left),
        (left, right),
    )[0]


def _cholesky(matrix: Matrix, identity: Array) -> Matrix:
    """Return the upper triangular U of matrix = UᵀU. LAPACK would need the batch first."""
    min_pivots = (matrix * identity).sum(1) * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        n, unit, onwards, min_pivot = step
        root = jnp.sqrt(jnp.maximum(rest[n, n], min_pivot))[None]
        row = jnp.where(unit > 0, root, onwards * rest[n] / root)
        return rest - row[:, None] * row[None], row

    steps = (jnp.arange(len(matrix)), identity, identity.cumsum(1), min_pivots)
    return jax.lax.scan(eliminate, matrix, steps)[1]


def _substitute(rows: Matrix, values: Vector, reverse: bool) -> Vector:
    """Solve rowsᵀ·x = values for triangular `rows`."""

    def eliminate(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        n, row = step
        unknown = rest[n] / row[n]
        return rest - row * unknown[None], unknown

    return jax.lax.scan(eliminate, values, (jnp.arange(len(rows)), rows), reverse=reverse)[1]


def looped_cholesky_solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Return what `cholesky_solver` does, as a short program whatever the size."""
    upper = _cholesky(matrix, identity_like(matrix[0]))
    return lambda values: _substitute(upper.swapaxes(0, 1), _substitute(upper, values, False), True)


def _unrolled_cholesky_solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Return what `cholesky_solver` does, by an LDLᵀ factorisation without loops."""
    count, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    rest = matrix = materialise_on_cpu(matrix)
    inverses, factors = [], []
    for n in range(count):
        inverses.append(1 / jnp.maximum(rest[0, 0], matrix[n, n] * eps))
        factors.append(materialise_on_cpu(rest[0, 1:] * inverses[n][None]))
        rest = materialise_on_cpu(rest[1:, 1:] - factors[n][:, None] * rest[0, 1:][None])

    def solve(values: Vector) -> Vector:
        scaled = []
        for n in range(count):
            values = materialise_on_cpu(values)
            scaled.append(values[0] * inverses[n])
            values = values[1:] - factors[n] * values[0][None]
        found: list[Array] = []
        for n in reversed(range(count)):
            later = sum(factors[n][j] * x for j, x in enumerate(found))
            found.insert(0, materialise_on_cpu(scaled[n] - later))
        return materialise_on_cpu(jnp.stack(found))

    return solve


def cholesky_solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Return a function that solves matrix·x = values, for a positive definite matrix."""
    return (_unrolled_cholesky_solver if len(matrix) <= _MAX_UNROLLED else looped_cholesky_solver)(
        matrix
    )


def _least_fixed_point(gains: Matrix, offset: Vector, minimum: Vector) -> Vector:
    gains, offset, minimum = broadcast_batch((gains, offset, minimum), minimum.ndim - 1)
    place = jnp.expand_dims(jnp.arange(len(minimum), dtype=minimum.dtype), range(1, minimum.ndim))

    def raise_one(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        # Row n gives its rise above `minimum`: `rise`, plus `gains` times the rises still held at
        # 0.
        gains, rise, held = state
        wanting = jnp.where(held * rise > 0, place, -1)
        chosen = (place == max_clients(wanting)[None]).astype(rise.dtype)
        row, column = sum_clients(chosen[:, None] * gains), matvec(gains, chosen)
        kept = jnp.maximum(1 - sum_clients(chosen * row), 0)  # At 0 there is no fixed point.
        row, own = row * (1 - chosen) / kept[None], sum_clients(chosen * rise) / kept
        gains = gains * (1 - chosen)[None] + column[:, None] * row[None]
        return (gains, rise + column * own[None], held - chosen), None

    first: tuple[Array, ...] = (
        gains,
        offset + matvec(gains, minimum) - minimum,
        jnp.ones_like(minimum),
    )
    (_, rise, _), _ = jax.lax.scan(raise_one, first, length=len(minimum))
    return minimum + jnp.maximum(rise, 0)


def least_fixed_point(
    gains: Float[Array, "N N"], offset: Float[Array, "N"], minimum: Float[Array, "N"]
) -> Float[Array, "N"]:
    """Return the least x with x = max(minimum, offset + gains·x). It has no derivative.

    This is the classic problem of uplink power control. Chandrasekaran's method raises one entry at
    a time above its minimum, and never lowers it again, in O(N³) together. No input may be
    negative. Where there is no such x, some entry of the result is not finite.
    """
    return batch_last(_least_fixed_point)(gains, offset, minimum)
