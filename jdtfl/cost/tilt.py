"""Importance sampling on the device: tilt a cell's luck by a rung of the ladder, and weigh it.

The weight is the ordinary density over that of the whole mixture, whichever part was drawn. The
ordinary parts keep it at `MOST_WEIGHT` or below.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.cost.ladder import AMOUNT_FLOOR, ORDINARY, PARTS, SINGLE, Tilt
from jdtfl.game.cell import place_clients
from jdtfl.numerics.batching import along_clients
from jdtfl.numerics.precision import cast, dtype_of
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey, trial_key, words_of
from jdtfl.radio.fading import Links, fading_of
from jdtfl.radio.luck import Luck, random_luck
from jdtfl.radio.path_loss import large_scale_gain
from jdtfl.settings import Settings
from jdtfl.settings.notes import note
from jdtfl.settings.parts import Plugin
from jdtfl.settings.per_client import fitted
from jdtfl.settings.schema import DRAWING

MOST_WEIGHT = PARTS / ORDINARY

_SINGLES, _TOGETHER = range(ORDINARY, ORDINARY + SINGLE), range(ORDINARY + SINGLE, PARTS)


def _faded(client: Luck, spread: Array, direct: Array | None) -> tuple[Array, Array, Array]:
    """The scatter's power and phase, and the power of its sum with the direct path."""
    power = spread * client.scatter_power
    if direct is None:
        return power, client.scatter_phase, power
    amplitude = jnp.sqrt(power)
    real = amplitude * jnp.cos(client.scatter_phase) + spread * direct
    imaginary = amplitude * jnp.sin(client.scatter_phase)
    scatter = (real - direct) ** 2 + imaginary**2, jnp.arctan2(imaginary, real - direct)
    return *scatter, real**2 + imaginary**2


def _raised(uniform: Array, power: Array, floor: Any) -> tuple[Array, Array]:
    """A draw in (0, 1) tilted by x^(power − 1), where x = floor + (1 − floor)·draw; and log x."""
    least = jnp.exp(power * jnp.log(jnp.asarray(floor, power.dtype)))
    log_x = jnp.log(least + (1 - least) * uniform) / power
    return jnp.clip((jnp.exp(log_x) - floor) / (1 - floor), 0, 1), log_x


def _log_ratio(tilt: Tilt, part: int, signs: Any, clients: Any = 1) -> Array:
    """A rung's density over the ordinary one, for so many clients with this sum of signs."""
    spread, edge, size, shade = (values[part] for values in tilt[:4])
    at_zero = tilt.direct**2 * (1 - spread) - jnp.log(spread) - shade**2 / 2
    for power, floor in ((edge, tilt.place_floor), (size, AMOUNT_FLOOR)):
        at_zero += jnp.log(power * (1 - floor) / (1 - floor**power))
    slopes = (1 - 1 / spread, edge - 1, size - 1, -shade)
    return sum(
        (slope * sign for slope, sign in zip(slopes, signs, strict=False)), clients * at_zero
    )


def tilted(key: Array, luck: Luck, tilt: Tilt, rician: bool) -> tuple[Luck, Array]:
    """The luck of a cell from the mixture, and its weight if it holds all of `tilt.clients`."""
    dtype = luck.place.dtype
    (which,), (whom,) = client_uniforms(subkey(key, Purpose.TILT), 1, dtype)
    part = jnp.minimum(which * PARTS, PARTS - 1).astype(jnp.int32)
    chosen = jnp.minimum(jnp.floor(whom * tilt.clients), tilt.clients - 1)
    rung = [values[part] for values in tilt[:4]]

    def add_client(sums: Any, numbered: tuple[Array, Luck]) -> tuple[Any, Luck]:
        number, client = numbered
        counts = number < tilt.clients
        is_tilted = counts & ((number == chosen) | (part >= _TOGETHER.start))
        spread, edge, size, shade = (
            jnp.where(is_tilted, value, usual)
            for value, usual in zip(rung, (1, 1, 1, 0), strict=True)
        )
        power, phase, received = _faded(client, spread, tilt.direct if rician else None)
        place, log_place = _raised(client.place, edge, tilt.place_floor)
        amount, log_amount = _raised(client.amount, size, AMOUNT_FLOOR)
        signs = [received, log_place, log_amount]  # all that the densities depend on
        signs += [] if client.shadow is None else [client.shadow - shade]
        ratios = sum(jnp.exp(_log_ratio(tilt, single, signs)) for single in _SINGLES)
        sums = [s + jnp.where(counts, x, 0) for s, x in zip(sums, (ratios, *signs), strict=True)]
        shadow = None if client.shadow is None else signs[3]
        return sums, Luck(place, amount, power, phase, shadow)

    zeros = [jnp.zeros((), dtype)] * (4 if luck.shadow is None else 5)
    numbers = jnp.arange(len(luck.place), dtype=dtype)
    (singles, *signs), luck = along_clients(add_client, zeros, (numbers, luck))
    together = sum(jnp.exp(_log_ratio(tilt, part, signs, tilt.clients)) for part in _TOGETHER)
    return luck, PARTS / (ORDINARY + singles / tilt.clients + together)


@jax.jit
def _deepening(settings: Settings) -> Array:
    """The share of links that a fading model fades deeply if their scatter is next to nothing."""
    dtype = dtype_of(settings)
    settings = cast(fitted(settings, settings.selected, DRAWING), dtype)

    def of_cell(number: Array) -> Array:
        key = trial_key(words_of(0), words_of(0), number)
        luck = random_luck(key, settings.selected, dtype, shadowed=False)
        links = Links(place_clients(luck, settings)[0], luck.scatter_power, luck.scatter_phase)
        faint = links._replace(scatter_power=links.scatter_power * 1e-12)
        mean_gain = large_scale_gain(links.distance_m, None, settings)
        deep, usual = (fading_of(key, own, mean_gain, settings)[0] for own in (faint, links))
        return deep < 0.1 * usual

    return jax.vmap(of_cell)(jnp.arange(64)).mean()


def note_if_untilted(settings: Settings) -> None:
    """The tilt reaches a user's fading model through `links.scatter_power` alone."""
    if isinstance(settings.fading, Plugin) and _deepening(settings) < 0.9:
        note(
            f"rare sampling cannot tilt the fading {settings.fading}: its gain does not fall "
            "towards 0 with links.scatter_power. The results stay right, but only places, data "
            "sizes and shadowing are tilted, so rare outages may be missed"
        )
