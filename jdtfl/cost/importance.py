"""Importance sampling on the device: draw a cell from the proposal, and compute its weight.

The weight is the true density over that of the whole mixture, whichever component was drawn. The
nominal components keep it at `MAX_WEIGHT` or below.

Where outages need no weak client, a broad proposal has as many components again. Some give the
clients nearly equal gains. The rest are nominal, since only those can rule out any kind of outage.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdtfl.cost import equal_gains
from jdtfl.cost.proposal import COMPONENTS, NOMINAL, ONE_CLIENT, SIZE_FLOOR, Proposal
from jdtfl.game.drawing import ClientDraws
from jdtfl.numerics.elementary import exp, log
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey
from jdtfl.settings import Settings

_BROAD_COMPONENTS = 2 * COMPONENTS
_FIRST_EQUAL_GAINS = _BROAD_COMPONENTS - len(equal_gains.WIDTHS_NATS)
_BROAD_NOMINAL = NOMINAL + _FIRST_EQUAL_GAINS - COMPONENTS
MAX_WEIGHT = COMPONENTS / NOMINAL
MAX_BROAD_WEIGHT = _BROAD_COMPONENTS / _BROAD_NOMINAL

_TILTING_ONE = range(NOMINAL, NOMINAL + ONE_CLIENT)
_TILTING_ALL = range(NOMINAL + ONE_CLIENT, COMPONENTS)
_NO_TILT = (1, 1, 1, 0)


def _tilt_scatter(
    client: ClientDraws, variance: Array, direct: Array | None
) -> tuple[Array, Array, Array]:
    """Return the tilted z's power and phase, and the power of its sum with any direct path."""
    power = variance * client.scatter_power
    if direct is None:
        return power, client.scatter_phase, power
    amplitude = jnp.sqrt(power)
    real = amplitude * jnp.cos(client.scatter_phase) + variance * direct
    imaginary = amplitude * jnp.sin(client.scatter_phase)
    scatter = (real - direct) ** 2 + imaginary**2, jnp.arctan2(imaginary, real - direct)
    return *scatter, real**2 + imaginary**2


def _tilt_quantile(uniform: Array, exponent: Array, floor: Any) -> tuple[Array, Array]:
    """Return a draw u of density ∝ x^(exponent − 1), and log x, for x = floor + (1 − floor)·u."""
    lowest = exp(exponent * log(jnp.asarray(floor, exponent.dtype)))
    log_x = log(lowest + (1 - lowest) * uniform) / exponent
    return jnp.clip((exp(log_x) - floor) / (1 - floor), 0, 1), log_x


def _log_density_ratio(
    proposal: Proposal, component: int, statistics: Any, clients: Any = 1, xp: Any = jnp
) -> Array:
    """Return the log of a component's density over the true one, for some tilted clients.

    `statistics` are the sufficient statistics of the tilt, summed over those clients: the faded
    power, the two log x of `_tilt_quantile`, and any shadowing.
    """
    variance, radial_exponent, size_exponent, shift = (values[component] for values in proposal[:4])
    constant = proposal.direct_amplitude**2 * (1 - variance) - xp.log(variance) - shift**2 / 2
    for exponent, floor in ((radial_exponent, proposal.radial_floor), (size_exponent, SIZE_FLOOR)):
        constant += xp.log(exponent * (1 - floor) / (1 - floor**exponent))
    slopes = (1 - 1 / variance, radial_exponent - 1, size_exponent - 1, -shift)
    terms = (slope * statistic for slope, statistic in zip(slopes, statistics, strict=False))
    return sum(terms, clients * constant)


def one_client_ratios(proposal: Proposal, statistics: Any, xp: Any = jnp) -> Any:
    """Return the summed density ratios of the components that tilt one client.

    `xp` is `jax.numpy` or NumPy.
    """
    return sum(xp.exp(_log_density_ratio(proposal, n, statistics, xp=xp)) for n in _TILTING_ONE)


def _tilt_client(
    client: ClientDraws, tilt: Sequence[Array], proposal: Proposal, rician: bool
) -> tuple[ClientDraws, list[Array]]:
    """Return one client's tilted draws, and their sufficient statistics."""
    variance, radial_exponent, size_exponent, shift = tilt
    direct = proposal.direct_amplitude if rician else None
    power, phase, faded_power = _tilt_scatter(client, variance, direct)
    radial, log_radial = _tilt_quantile(
        client.radial_quantile, radial_exponent, proposal.radial_floor
    )
    size, log_size = _tilt_quantile(client.size_quantile, size_exponent, SIZE_FLOOR)
    statistics, shadowing = [faded_power, log_radial, log_size], None
    if client.shadowing_normal is not None:
        shadowing = client.shadowing_normal - shift
        statistics.append(shadowing)
    return ClientDraws(radial, size, power, phase, shadowing), statistics


def draw_from_proposal(
    key: Array,
    draws: ClientDraws,
    proposal: Proposal,
    rician: bool,
    broad_for: Settings | None = None,
) -> tuple[ClientDraws, Array]:
    """Turn a cell's nominal draws into a draw from the proposal.

    Args:
        key: The trial's key, which chooses the component and the client to tilt.
        draws: The nominal draws. Any clients beyond `proposal.clients` are padding.
        proposal: The mixture.
        rician: Whether the fading has a direct path.
        broad_for: For the broad proposal, the settings of the channel.

    Returns:
        The tilted draws, and their importance weight.
    """
    dtype = draws.radial_quantile.dtype
    (for_component,), (for_client,) = client_uniforms(subkey(key, Purpose.TILT), 1, dtype)
    count = _BROAD_COMPONENTS if broad_for else COMPONENTS
    numbers = jnp.arange(len(draws.radial_quantile), dtype=dtype)
    component = jnp.minimum(for_component * count, count - 1).astype(jnp.int32)
    if broad_for:
        equal_gain_arguments = broad_for, component - _FIRST_EQUAL_GAINS, numbers < proposal.clients
        draws = equal_gains.equalise(draws, *equal_gain_arguments)
        component = jnp.where(component < COMPONENTS, component, 0)
    chosen_client = jnp.minimum(jnp.floor(for_client * proposal.clients), proposal.clients - 1)
    component_tilt = [values[component] for values in proposal[:4]]

    def add_client(sums: Any, numbered: tuple[Array, ClientDraws]) -> tuple[Any, ClientDraws]:
        number, client = numbered
        is_real = number < proposal.clients
        is_tilted = is_real & ((number == chosen_client) | (component >= _TILTING_ALL.start))
        tilt = [jnp.where(is_tilted, *pair) for pair in zip(component_tilt, _NO_TILT, strict=True)]
        client, statistics = _tilt_client(client, tilt, proposal, rician)
        terms = one_client_ratios(proposal, statistics), *statistics
        sums = [so_far + jnp.where(is_real, x, 0) for so_far, x in zip(sums, terms, strict=True)]
        return sums, client

    zeros = [jnp.zeros((), dtype)] * (4 if draws.shadowing_normal is None else 5)
    (of_one, *statistics), draws = jax.lax.scan(add_client, zeros, (numbers, draws))
    of_all = sum(
        exp(_log_density_ratio(proposal, n, statistics, proposal.clients)) for n in _TILTING_ALL
    )
    if not broad_for:
        return draws, count / (NOMINAL + of_one / proposal.clients + of_all)
    of_equal = equal_gains.density_ratio(draws, *equal_gain_arguments)
    return draws, count / (_BROAD_NOMINAL + of_one / proposal.clients + of_all + of_equal)
