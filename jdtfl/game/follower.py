"""The follower of the Stackelberg game: the server, which solves problem (20)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jdtfl.game.equations import twin_time_s
from jdtfl.numerics.batching import map_clients, sum_by_scan


def best_response(
    twin_gigacycles: Float[Array, "N"], server_ghz: ScalarLike, clients_s: Scalar
) -> tuple[Float[Array, "N"], Scalar]:
    """Share the server's CPU among the digital twins so that the latency is minimal.

    If the CPU suffices, every twin finishes with the slowest client: α = c·D̂ / (t·f_S), equation
    (26). If not, the twins split all of it in proportion to their work: α = c·D̂ / Σ c·D̂, equation
    (29).

    Args:
        twin_gigacycles: Each twin's work c·D̂, where D̂ = vD + ε.
        server_ghz: The server's CPU frequency f_S.
        clients_s: The time t at which the slowest client has uploaded.

    Returns:
        The shares α, and the latency T of equation (17) in seconds.

    Example:
        >>> share, latency_s = best_response(jnp.array([1.0, 3.0]), 2.0, jnp.array(8.0))
        >>> share.tolist(), float(latency_s)
        ([0.0625, 0.1875], 8.0)
    """
    all_gigacycles = sum_by_scan(lambda work: work, twin_gigacycles, clients_s)
    latency_s = jnp.maximum(clients_s, twin_time_s(all_gigacycles, server_ghz))
    share_per_gigacycle = 1 / (server_ghz * jnp.where(latency_s > 0, latency_s, 1))
    return map_clients(lambda work: work * share_per_gigacycle, twin_gigacycles), latency_s
