"""Choosing between the forms of a computation that suit a CPU, a GPU and a TPU.

Inside a user's own `jit`, every form is traced and JAX picks one when it learns the platform. Our
own programs know their device, and so trace only its form.
"""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jaxlib

from jdtfl.settings.errors import InputError, unknown_name

PATHS = ("cpu", "gpu", "tpu")
MISCOMPILING_JAXLIB = "0.10.2"

Result = TypeVar("Result")

# Unlike a variable of Python's, this is part of the key under which JAX remembers a trace.
_forced: Any = jax.make_user_context(None)


def forced_path() -> str | None:
    """Return the path that `on_path` or $JDTFL_TUNE_FOR names, if either does."""
    name = _forced.value or os.environ.get("JDTFL_TUNE_FOR", "").strip().lower()
    if name and name not in PATHS:
        raise unknown_name("JDTFL_TUNE_FOR", name, PATHS)
    return name or None


def on_path(name: str | None) -> AbstractContextManager[None]:
    """Trace this path alone, whatever the platform. None leaves the choice to the platform."""
    return _forced(name)


def _default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def path_here() -> str:
    """Return the path of the device that JAX computes on by default."""
    platform = _default_platform()
    return forced_path() or (platform if platform in PATHS else "gpu")


def for_this_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return `function` with the default device's path alone, which is quicker to trace."""

    @functools.wraps(function)
    def on_own_path(*arguments: Any, **named: Any) -> Result:
        check_compiler()
        with on_path(path_here()):
            return function(*arguments, **named)

    return on_own_path


def check_compiler() -> None:
    """Refuse the jaxlib that gets sums of broadcast products wrong at some batch sizes."""
    if jaxlib.__version__ == MISCOMPILING_JAXLIB and _default_platform() == "cpu":
        raise InputError(
            f"jaxlib {MISCOMPILING_JAXLIB} computes some sums wrongly on a CPU. Install another "
            f'version: pip install "jax!={MISCOMPILING_JAXLIB}" "jaxlib!={MISCOMPILING_JAXLIB}"'
        )


def by_path(
    *arguments: Any,
    cpu: Callable[..., Result],
    accelerator: Callable[..., Result],
    tpu: Callable[..., Result] | None = None,
) -> Result:
    """Call one of several ways to the same result. Without `tpu`, a TPU takes the GPU's."""
    ways = {"cpu": cpu, "gpu": accelerator, "tpu": tpu or accelerator}
    if path := forced_path():
        return ways[path](*arguments)
    others = {name: way for name, way in ways.items() if way is not accelerator}
    return jax.lax.platform_dependent(*arguments, **others, default=accelerator)
