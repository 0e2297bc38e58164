"""Settings that hold a value for each client, and the refusal of any other array."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jdtfl.settings.errors import InputError
from jdtfl.settings.schema import CLIENT_LIMITS, DRAWING, REPUTATION, Settings

PER_CLIENT_SETTINGS = frozenset(
    {
        *(*CLIENT_LIMITS, *DRAWING, *REPUTATION),
        *("twin_size_error", "forgiveness", "fading_correlation", "battery_j"),
    }
)


def fitted(settings: Settings, clients: int, read: Collection[str]) -> Settings:
    """`settings`, once each of those that are `read` has one value, or one for each client."""

    def fit(path: Any, value: Any) -> Any:
        name, shape = path[0].name, np.shape(value)
        if name not in read or not shape:
            return value
        if shape == (1,):
            return value[0]
        if name in PER_CLIENT_SETTINGS and shape == (clients,):
            return value
        allowed = f"one for each of the {clients} clients"
        raise InputError(
            f"{name} has shape {shape}, but takes one value"
            + (f", or {allowed}" if name in PER_CLIENT_SETTINGS else ", which all clients share")
            + f". To try several, use a grid or jax.vmap over settings.replace({name}=value)"
        )

    return jax.tree_util.tree_map_with_path(fit, settings)


def rearranged(settings: Settings, clients: int, pick: Callable[[Any], Any]) -> Settings:
    """`settings` with `pick` applied to those that have a value for each of `clients`."""
    return jax.tree.map(lambda v: pick(v) if np.shape(v) == (clients,) else v, settings)
