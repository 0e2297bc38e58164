"""Small-scale fading: power gains of unit mean, one for each client.

Every model is a function of the link's scatter, a unit complex Gaussian. Correlating that from
round to round then correlates any model, and keeps its distribution.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jdtfl.numerics.elementary import exp, expm1, log, log1p, normal_quantile
from jdtfl.numerics.gamma import gamma_tail, log_gamma
from jdtfl.numerics.streams import client_uniforms
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import shaped
from jdtfl.settings.stateful import Memory
from jdtfl.settings.watched import call_part

# A coupling has a value for each pair of clients, in every round.
MOST_COUPLED = 4096


class Links(NamedTuple):
    """What a fading model may use. In a drawn cell, M is its N."""

    distance_m: Float[Array, "M"]
    scatter_power: Float[Array, "M"]  # |z|² of a unit complex Gaussian z: exponential with mean 1
    scatter_phase: Float[Array, "M"]  # its angle in radians
    mean_gain: Float[Array, "M"] | None = None  # path loss and shadowing; a model always gets it


def scatter_of(
    power: Float[Array, "M"], phase: Float[Array, "M"]
) -> tuple[Float[Array, "M"], Float[Array, "M"]]:
    """The scatter's power and phase, from draws in (0, 1)."""
    return -log1p(-power), 2 * math.pi * phase


def fresh_links(key: PRNGKeyArray, distance_m: Float[Array, "M"]) -> Links:
    return Links(distance_m, *scatter_of(*client_uniforms(key, len(distance_m), distance_m.dtype)))


def evolved_links(key: PRNGKeyArray, last: Links, correlation: Array) -> Links:
    """A Gauss–Markov step: z ← ρ·z + √(1 − ρ²)·w."""
    fresh = fresh_links(key, last.distance_m)
    kept = correlation * jnp.sqrt(last.scatter_power)
    added = jnp.sqrt((1 - correlation**2) * fresh.scatter_power)
    real = kept * jnp.cos(last.scatter_phase) + added * jnp.cos(fresh.scatter_phase)
    imaginary = kept * jnp.sin(last.scatter_phase) + added * jnp.sin(fresh.scatter_phase)
    return Links(last.distance_m, real**2 + imaginary**2, jnp.arctan2(imaginary, real))


def rayleigh(key: PRNGKeyArray, links: Links, settings: Settings) -> Float[Array, "M"]:
    return links.scatter_power


def rician(key: PRNGKeyArray, links: Links, settings: Settings) -> Float[Array, "M"]:
    amplitude = jnp.sqrt(links.scatter_power)
    in_phase = jnp.sqrt(settings.rician_k) + amplitude * jnp.cos(links.scatter_phase)
    return (in_phase**2 + (amplitude * jnp.sin(links.scatter_phase)) ** 2) / (settings.rician_k + 1)


def nakagami(key: PRNGKeyArray, links: Links, settings: Settings) -> Float[Array, "M"]:
    """The gamma quantile of the scatter's own probability, by Newton's method on a log tail."""
    power = jnp.maximum(links.scatter_power, 1e-12)
    m = jnp.broadcast_to(jnp.asarray(settings.nakagami_m, power.dtype), power.shape)
    lower = power < math.log(2)
    log_tail = jnp.where(lower, log(-expm1(-power)), -power)
    normal = jnp.where(lower, 1.0, -1.0).astype(m.dtype) * normal_quantile(exp(log_tail))
    wilson_hilferty = log(m) + 3 * log(
        jnp.maximum(1 - 1 / (9 * m) + normal / (3 * jnp.sqrt(m)), 1e-20)
    )
    small_x = (log_tail + log_gamma(m + 1)) / m

    def newton(_: Array, log_x: Array) -> Array:
        x = exp(log_x)
        now = log(gamma_tail(m, x, lower))
        step = (log_tail - now) * exp(now + x - m * log_x + log_gamma(m))
        return log_x + jnp.where(lower, step, -step)

    start = jnp.where(lower, jnp.maximum(wilson_hilferty, small_x), wilson_hilferty)
    return exp(jax.lax.fori_loop(0, 4, newton, start)) / m


def none(key: PRNGKeyArray, links: Links, settings: Settings) -> Float[Array, "M"]:
    return jnp.ones_like(links.distance_m)


FADING = {"rayleigh": rayleigh, "rician": rician, "nakagami": nakagami, "none": none}


def reads_phase(settings: Settings) -> bool:
    return settings.fading not in ("rayleigh", "nakagami", "none")


def fading_of(
    key: PRNGKeyArray,
    links: Links,
    mean_gain: Float[Array, "M"],
    settings: Settings,
    memory: Memory | None = None,
) -> tuple[Float[Array, "M"], Float[Array, "M M"] | None]:
    """The fading; and any coupling that the model returns, times each sender's mean gain."""
    what, count, dtype = f"fading {settings.fading}", len(mean_gain), links.distance_m.dtype
    links = links._replace(mean_gain=mean_gain)
    answer = call_part("fading", FADING, settings, memory, key=key, links=links)
    gain, coupling = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
    gain = shaped(f"the power gain of {what}", gain, (count,), dtype)
    if coupling is None:
        return gain, None
    if count > MOST_COUPLED:
        raise InputError(
            f"{what} returns a coupling, for which the limit is {MOST_COUPLED} clients"
        )
    coupling = shaped(f"the coupling of {what}", coupling, (count, count), dtype)
    return gain, coupling * mean_gain[None]
