"""The random numbers behind the clients of a cell, before any setting gives them a meaning."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from jdtfl.numerics.batching import each
from jdtfl.numerics.elementary import normal_quantile
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey
from jdtfl.radio.fading import scatter_of
from jdtfl.settings import Settings


class Luck(NamedTuple):
    place: Float[Array, "N"]  # the share of the ring's area that is nearer
    amount: Float[Array, "N"]  # the share of the data sizes that are smaller
    scatter_power: Float[Array, "N"]
    scatter_phase: Float[Array, "N"]
    shadow: Float[Array, "N"] | None  # a standard normal, if there is shadowing


def is_shadowed(settings: Settings) -> bool:
    return "shadowing_db" in settings.nonzero


def random_luck(key: PRNGKeyArray, clients: int, dtype: Any, shadowed: bool) -> Luck:
    place, amount = client_uniforms(key, clients, dtype)
    scatter = scatter_of(*client_uniforms(subkey(key, Purpose.SCATTER), clients, dtype))
    shadow = None
    if shadowed:
        uniform, _ = client_uniforms(subkey(key, Purpose.SHADOWING), clients, dtype)
        shadow = each(normal_quantile, uniform)
    return Luck(place, amount, *scatter, shadow)
