"""The server's best response."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jdtfl.numerics.batching import each, total


def best_response(
    twin_cycles: Float[Array, "N"], server_freq: ScalarLike, clients_s: Scalar
) -> tuple[Float[Array, "N"], Scalar]:
    """The shares α of the server's CPU, and the round's latency T of (17).

    The twins finish with the slowest client, at `clients_s`, if the CPU suffices: (26). If not,
    they split all of it in proportion to their work: (29). Cycles and frequency may be in any
    matching units.

    >>> share, latency_s = best_response(jnp.array([1.0, 3.0]), 2.0, jnp.array(8.0))
    >>> share.tolist(), float(latency_s)
    ([0.0625, 0.1875], 8.0)
    """
    twins_s = total(lambda cycles: cycles, twin_cycles, clients_s) / server_freq
    latency_s = jnp.maximum(clients_s, twins_s)
    per_cycle = 1 / (server_freq * jnp.where(latency_s > 0, latency_s, 1))
    return each(lambda cycles: cycles * per_cycle, twin_cycles), latency_s
