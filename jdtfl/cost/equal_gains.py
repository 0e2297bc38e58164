"""The parts of rare sampling's mixture that give all clients nearly the same gain.

Under SIC at fixed powers, such cells fail however strong their gains are. Each part moves the
clients to where their gain lies within some width of the first client's, whatever their fading.
The gain is guessed for a user's own laws, which costs precision but leaves the weights right.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdtfl.numerics.elementary import exp, log
from jdtfl.radio.fading import FADING, Links, rayleigh
from jdtfl.radio.luck import Luck
from jdtfl.settings import Settings

# The most that a client's log gain differs from the first client's, in each part.
WIDTHS_NATS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)

_LEAST_LENGTH = 1e-4  # of a range of places, which rounding would else distort


def _ranges(
    luck: Luck, settings: Settings, widths_nats: Float[Array, " W"], counts: Bool[Array, "N"]
) -> tuple[Float[Array, "W N"], Float[Array, "W N"]]:
    """The first and last place that each width allows. Where it allows none, any is taken.

    They depend on the first client's place alone, so the others' places can be drawn within them.
    """
    inner_m2 = settings.min_distance_m**2
    ring_m2 = jnp.maximum(settings.radius_m**2 - inner_m2, 1e-6)
    first_m2 = inner_m2 + luck.place[0] * ring_m2
    links = Links(jnp.ones_like(luck.place), luck.scatter_power, luck.scatter_phase)
    fading = FADING.get(settings.fading, rayleigh)(None, links, settings)  # type: ignore[arg-type]
    nats = log(jnp.maximum(fading, 1e-30))
    if luck.shadow is not None:
        nats += settings.shadowing_db * (math.log(10) / 10) * luck.shadow
    per_nat = 2 / jnp.maximum(settings.path_loss_exponent, 0.1)

    def place(offsets_nats: Array) -> Array:
        squared_m2 = first_m2 * exp(per_nat * ((nats - nats[0])[None] + offsets_nats[:, None]))
        return jnp.clip((squared_m2 - inner_m2) / ring_m2, 0, 1)

    low, high = place(-widths_nats), place(widths_nats)
    is_moved = (high - low >= _LEAST_LENGTH) & (counts & (jnp.arange(len(nats)) > 0))[None]
    return jnp.where(is_moved, low, 0), jnp.where(is_moved, high, 1)


def equalised(
    luck: Luck, settings: Settings, part: Int[Array, ""], counts: Bool[Array, "N"]
) -> Luck:
    """Return the luck of a cell from that one of these parts, or `luck` if `part` is negative."""
    width_nats = jnp.asarray(WIDTHS_NATS, luck.place.dtype)[jnp.maximum(part, 0)]
    (low,), (high,) = _ranges(luck, settings, width_nats[None], counts)
    return luck._replace(place=jnp.where(part >= 0, low + luck.place * (high - low), luck.place))


def density_ratio(
    luck: Luck, settings: Settings, part: Int[Array, ""], counts: Bool[Array, "N"]
) -> Float[Array, ""]:
    """Return the sum of these parts' densities over the ordinary one, for a cell from `part`."""
    low, high = _ranges(luck, settings, jnp.asarray(WIDTHS_NATS, luck.place.dtype), counts)
    is_inside = ((low <= luck.place[None]) & (luck.place[None] <= high)).all(1)
    # Rounding must not put a cell outside the part that drew it, which would weigh it far too much.
    is_inside |= np.arange(len(WIDTHS_NATS)) == part
    return jnp.where(is_inside, exp(-log(high - low).sum(1)), 0).sum()
