"""An iterate in little more than half its bytes, for a GPU's memory."""

import jax
import jax.numpy as jnp

from jdtfl.game.optimal.iterate import Iterate


def packed(iterate: Iterate) -> Iterate:
    """A box's two slacks add up to 1, so the smaller one and a sign hold both.

    Its multipliers only shape the steps and never enter a certificate, so half their bits do.
    """
    slack, price, start_s = iterate
    nearer = jax.tree.map(lambda low, up: jnp.where(low < up, low, -up), slack.lower, slack.upper)
    half = jnp.bfloat16 if start_s.dtype == jnp.float32 else jnp.float32
    lower, upper = jax.tree.map(lambda value: value.astype(half), (price.lower, price.upper))
    return Iterate(
        slack._replace(lower=nearer, upper=()), price._replace(lower=lower, upper=upper), start_s
    )


def unpacked(iterate: Iterate) -> Iterate:
    slack, price, start_s = iterate
    lower = tuple(jnp.where(nearer > 0, nearer, 1 + nearer) for nearer in slack.lower)
    upper = tuple(jnp.where(nearer > 0, 1 - nearer, -nearer) for nearer in slack.lower)
    price = jax.tree.map(lambda value: value.astype(start_s.dtype), price)
    return Iterate(slack._replace(lower=lower, upper=upper), price, start_s)
