"""Settings that hold a value for each client."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jdtfl.settings.schema import CLIENT_SETTINGS, DRAW_SETTINGS, REPUTATION_SETTINGS
from jdtfl.settings.values import Settings
from jdtfl.system.messages import InputError

PER_CLIENT_SETTINGS = frozenset(
    {
        *(*CLIENT_SETTINGS, *DRAW_SETTINGS, *REPUTATION_SETTINGS),
        *("twin_size_error", "forgiveness", "fading_correlation", "battery_j"),
    }
)


def with_checked_shapes(settings: Settings, clients: int, names: Collection[str]) -> Settings:
    """Return `settings`, after checking that arrays in them have one value for each client.

    Args:
        settings: The settings. An array of one value becomes a scalar.
        clients: The number of clients.
        names: The settings to check, which are those that the caller reads.

    Raises:
        InputError: If a setting has another shape, or cannot differ between clients.
    """

    def check(path: Any, value: Any) -> Any:
        name, shape = path[0].name, np.shape(value)
        if name not in names or not shape:
            return value
        if shape == (1,):
            return value[0]
        if name not in PER_CLIENT_SETTINGS:
            allowed = "one value, which all clients share"
        elif shape != (clients,):
            allowed = f"one value, or one for each of the {clients} clients"
        else:
            return value
        raise InputError(
            f"{name} has shape {shape}, but takes {allowed}. To try several, use a grid or "
            f"jax.vmap over settings.replace({name}=value)"
        )

    return jax.tree_util.tree_map_with_path(check, settings)


def map_client_values(settings: Settings, clients: int, function: Callable[[Any], Any]) -> Settings:
    """Apply `function` to every setting that has a value for each of the `clients`."""
    return jax.tree.map(
        lambda value: function(value) if np.shape(value) == (clients,) else value, settings
    )
