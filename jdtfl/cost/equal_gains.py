"""The parts of rare sampling's mixture that give all clients nearly the same gain.

Under SIC at fixed powers, such cells fail however strong their gains are. Each part moves the
clients to where their gain lies within some width of the first client's, whatever their fading.
The gain is guessed for a user's own laws, which costs precision but leaves the weights right.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdtfl.game.drawing import ClientDraws
from jdtfl.numerics.elementary import exp, log
from jdtfl.radio.fading import FADING_MODELS, Links, rayleigh
from jdtfl.settings import Settings

# The most that a client's log gain differs from the first client's, in each part.
WIDTHS_NATS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)

_LEAST_LENGTH = 1e-4  # of a range of places, which rounding would else distort


def _ranges(
    draws: ClientDraws,
    settings: Settings,
    widths_nats: Float[Array, " W"],
    counts: Bool[Array, "N"],
) -> tuple[Float[Array, "W N"], Float[Array, "W N"]]:
    """The first and last place that each width allows. Where it allows none, any is taken.

    They depend on the first client's place alone, so the others' places can be drawn within them.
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

    def place(offsets_nats: Array) -> Array:
        squared_m2 = first_m2 * exp(per_nat * ((nats - nats[0])[None] + offsets_nats[:, None]))
        return jnp.clip((squared_m2 - inner_m2) / ring_m2, 0, 1)

    low, high = place(-widths_nats), place(widths_nats)
    is_moved = (high - low >= _LEAST_LENGTH) & (counts & (jnp.arange(len(nats)) > 0))[None]
    return jnp.where(is_moved, low, 0), jnp.where(is_moved, high, 1)


def equalised(
    draws: ClientDraws, settings: Settings, part: Int[Array, ""], counts: Bool[Array, "N"]
) -> ClientDraws:
    """Return the luck of a cell from that one of these parts, or `draws` if `part` is negative."""
    width_nats = jnp.asarray(WIDTHS_NATS, draws.radial_quantile.dtype)[jnp.maximum(part, 0)]
    (low,), (high,) = _ranges(draws, settings, width_nats[None], counts)
    return draws._replace(
        radial_quantile=jnp.where(
            part >= 0, low + draws.radial_quantile * (high - low), draws.radial_quantile
        )
    )


def density_ratio(
    draws: ClientDraws, settings: Settings, part: Int[Array, ""], counts: Bool[Array, "N"]
) -> Float[Array, ""]:
    """Return the sum of these parts' densities over the ordinary one, for a cell from `part`."""
    low, high = _ranges(
        draws, settings, jnp.asarray(WIDTHS_NATS, draws.radial_quantile.dtype), counts
    )
    is_inside = ((low <= draws.radial_quantile[None]) & (draws.radial_quantile[None] <= high)).all(
        1
    )
    # Rounding must not put a cell outside the part that drew it, which would weigh it far too much.
    is_inside |= np.arange(len(WIDTHS_NATS)) == part
    return jnp.where(is_inside, exp(-log(high - low).sum(1)), 0).sum()
