"""The floating-point type that the setting `precision` asks for."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from jdtfl.numerics.platforms import current_path
from jdtfl.settings import InputError, Settings


def check_precision(precision: str) -> None:
    """Raise an InputError if the device lacks this precision."""
    if current_path() == "tpu" and precision == "float64":
        raise InputError("a TPU has no float64: use precision='float32', or run on a CPU or a GPU")


def dtype_of(settings: Settings) -> np.dtype:
    """Return the type of `settings.precision`, or raise if JAX's 64-bit mode is needed and off."""
    if settings.precision == "float64" and not jax.config.read("jax_enable_x64"):
        check_precision(settings.precision)
        raise InputError(
            "precision='float64' needs JAX's 64-bit mode: "
            "call jax.config.update('jax_enable_x64', True) first"
        )
    return np.dtype(settings.precision)


def precision_scope(precision: str) -> AbstractContextManager[Any]:
    """Set JAX's 64-bit mode for this thread alone, whatever the program has chosen."""
    check_precision(precision)
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(precision == "float64")


def cast_settings(settings: Settings, dtype: Any) -> Settings:
    """Return `settings` with every quantity as an array of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), settings)
