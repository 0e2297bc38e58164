"""The components of the broad proposal that give all clients nearly the same gain.

Under SIC at fixed powers, such cells fail however strong their gains are. Each component moves the
clients to where their gain lies within some width of the first client's, whatever their fading. For
a user's own channel model the gain is guessed, which costs precision but leaves the weights
correct.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdtfl.game.drawing import ClientDraws
from jdtfl.numerics.elementary import exp, log
from jdtfl.radio.fading import FADING_MODELS, Links, rayleigh
from jdtfl.settings import Settings

# In each component, a client's log gain differs from the first client's by at most this much.
WIDTHS_NATS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)

_MIN_RANGE = 1e-4  # Rounding would distort a shorter range of radial quantiles.


def _ranges(
    draws: ClientDraws,
    settings: Settings,
    widths_nats: Float[Array, " W"],
    is_real: Bool[Array, "N"],
) -> tuple[Float[Array, "W N"], Float[Array, "W N"]]:
    """Return the range of each client's radial quantile that each width allows, or else (0, 1).

    The ranges depend on no other position than the first client's, so the others' can be drawn
    within them.
    """
    inner_m2 = settings.min_distance_m**2
    ring_m2 = jnp.maximum(settings.radius_m**2 - inner_m2, 1e-6)
    first_m2 = inner_m2 + draws.radial_quantile[0] * ring_m2
    links = Links(jnp.ones_like(draws.radial_quantile), draws.scatter_power, draws.scatter_phase)
    fading = FADING_MODELS.get(settings.fading, rayleigh)(None, links, settings)  # type: ignore[arg-type]
    nats = log(jnp.maximum(fading, 1e-30))
    if draws.shadowing_normal is not None:
        nats += settings.shadowing_db * (math.log(10) / 10) * draws.shadowing_normal
    per_nat = 2 / jnp.maximum(settings.path_loss_exponent, 0.1)

    def quantile_at(offsets_nats: Array) -> Array:
        squared_m2 = first_m2 * exp(per_nat * ((nats - nats[0])[None] + offsets_nats[:, None]))
        return jnp.clip((squared_m2 - inner_m2) / ring_m2, 0, 1)

    low, high = quantile_at(-widths_nats), quantile_at(widths_nats)
    is_moved = (high - low >= _MIN_RANGE) & (is_real & (jnp.arange(len(nats)) > 0))[None]
    return jnp.where(is_moved, low, 0), jnp.where(is_moved, high, 1)


def equalise(
    draws: ClientDraws, settings: Settings, component: Int[Array, ""], is_real: Bool[Array, "N"]
) -> ClientDraws:
    """Return a cell's draws from one of these components. A negative one changes nothing."""
    width_nats = jnp.asarray(WIDTHS_NATS, draws.radial_quantile.dtype)[jnp.maximum(component, 0)]
    (low,), (high,) = _ranges(draws, settings, width_nats[None], is_real)
    return draws._replace(
        radial_quantile=jnp.where(
            component >= 0, low + draws.radial_quantile * (high - low), draws.radial_quantile
        )
    )


def density_ratio(
    draws: ClientDraws, settings: Settings, component: Int[Array, ""], is_real: Bool[Array, "N"]
) -> Float[Array, ""]:
    """Return these components' summed densities over the true one, for a cell from `component`."""
    low, high = _ranges(
        draws, settings, jnp.asarray(WIDTHS_NATS, draws.radial_quantile.dtype), is_real
    )
    quantile = draws.radial_quantile[None]
    is_inside = ((low <= quantile) & (quantile <= high)).all(1)
    # If rounding put a cell outside the component that drew it, its weight would be far too large.
    is_inside |= np.arange(len(WIDTHS_NATS)) == component
    return jnp.where(is_inside, exp(-log(high - low).sum(1)), 0).sum()
