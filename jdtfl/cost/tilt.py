"""Importance sampling on the device: tilt a cell's luck by a rung of the ladder, and weigh it.

The weight is the ordinary density over that of the whole mixture, whichever part was drawn. The
ordinary parts keep it at `MOST_WEIGHT` or below.

Where outages need no weak client, a broad mixture has as many parts again. Some give the clients
nearly equal gains, and the rest are ordinary, since only those can rule out any kind of outage.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.cost import equal_gains
from jdtfl.cost.ladder import AMOUNT_FLOOR, ORDINARY, PARTS, SINGLE, Tilt
from jdtfl.game.drawing import ClientDraws
from jdtfl.numerics.elementary import exp, log
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey
from jdtfl.settings import Settings

_BROAD_PARTS = 2 * PARTS
_FIRST_EQUAL = _BROAD_PARTS - len(equal_gains.WIDTHS_NATS)
_BROAD_ORDINARY = ORDINARY + _FIRST_EQUAL - PARTS
MOST_WEIGHT, MOST_BROAD_WEIGHT = PARTS / ORDINARY, _BROAD_PARTS / _BROAD_ORDINARY

_SINGLES, _TOGETHER = range(ORDINARY, ORDINARY + SINGLE), range(ORDINARY + SINGLE, PARTS)


def _faded(client: ClientDraws, spread: Array, direct: Array | None) -> tuple[Array, Array, Array]:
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
    least = exp(power * log(jnp.asarray(floor, power.dtype)))
    log_x = log(least + (1 - least) * uniform) / power
    return jnp.clip((exp(log_x) - floor) / (1 - floor), 0, 1), log_x


def _log_ratio(tilt: Tilt, part: int, signs: Any, clients: Any = 1, xp: Any = jnp) -> Array:
    """A rung's density over the ordinary one, for so many clients with this sum of signs."""
    spread, edge, size, shade = (values[part] for values in tilt[:4])
    at_zero = tilt.direct**2 * (1 - spread) - xp.log(spread) - shade**2 / 2
    for power, floor in ((edge, tilt.place_floor), (size, AMOUNT_FLOOR)):
        at_zero += xp.log(power * (1 - floor) / (1 - floor**power))
    slopes = (1 - 1 / spread, edge - 1, size - 1, -shade)
    return sum(
        (slope * sign for slope, sign in zip(slopes, signs, strict=False)), clients * at_zero
    )


def single_ratios(tilt: Tilt, signs: Any, xp: Any = jnp) -> Any:
    """The sum of the ratios of the rungs that tilt one client. `xp` is jax.numpy or NumPy."""
    return sum(xp.exp(_log_ratio(tilt, single, signs, xp=xp)) for single in _SINGLES)


def tilted(
    key: Array, draws: ClientDraws, tilt: Tilt, rician: bool, broad_for: Settings | None = None
) -> tuple[ClientDraws, Array]:
    """The luck of a cell from the mixture, and its weight if it holds all of `tilt.clients`.

    With settings as `broad_for`, the mixture is the broad one for their channel.
    """
    dtype = draws.radial_quantile.dtype
    (which,), (whom,) = client_uniforms(subkey(key, Purpose.TILT), 1, dtype)
    parts, numbers = (
        _BROAD_PARTS if broad_for else PARTS,
        jnp.arange(len(draws.radial_quantile), dtype=dtype),
    )
    part = jnp.minimum(which * parts, parts - 1).astype(jnp.int32)
    if broad_for:
        equalising = broad_for, part - _FIRST_EQUAL, numbers < tilt.clients
        draws, part = equal_gains.equalised(draws, *equalising), jnp.where(part < PARTS, part, 0)
    chosen = jnp.minimum(jnp.floor(whom * tilt.clients), tilt.clients - 1)
    rung = [values[part] for values in tilt[:4]]

    def add_client(sums: Any, numbered: tuple[Array, ClientDraws]) -> tuple[Any, ClientDraws]:
        number, client = numbered
        counts = number < tilt.clients
        is_tilted = counts & ((number == chosen) | (part >= _TOGETHER.start))
        spread, edge, size, shade = (
            jnp.where(is_tilted, value, usual)
            for value, usual in zip(rung, (1, 1, 1, 0), strict=True)
        )
        power, phase, received = _faded(client, spread, tilt.direct if rician else None)
        place, log_place = _raised(client.radial_quantile, edge, tilt.place_floor)
        amount, log_amount = _raised(client.size_quantile, size, AMOUNT_FLOOR)
        signs = [received, log_place, log_amount]  # all that the densities depend on
        signs += [] if client.shadowing_normal is None else [client.shadowing_normal - shade]
        ratios = single_ratios(tilt, signs)
        sums = [s + jnp.where(counts, x, 0) for s, x in zip(sums, (ratios, *signs), strict=True)]
        shadow = None if client.shadowing_normal is None else signs[3]
        return sums, ClientDraws(place, amount, power, phase, shadow)

    zeros = [jnp.zeros((), dtype)] * (4 if draws.shadowing_normal is None else 5)
    (singles, *signs), draws = jax.lax.scan(add_client, zeros, (numbers, draws))
    together = sum(exp(_log_ratio(tilt, part, signs, tilt.clients)) for part in _TOGETHER)
    if not broad_for:
        return draws, parts / (ORDINARY + singles / tilt.clients + together)
    equal = equal_gains.density_ratio(draws, *equalising)
    return draws, parts / (_BROAD_ORDINARY + singles / tilt.clients + together + equal)
