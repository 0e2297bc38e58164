"""The choices that depend on the platform: a CPU, a GPU or a TPU.

Some computations have a code path for each platform, with the same result. Inside a user's own
`jit`, all paths are traced, and JAX picks one when it learns the platform. jdtfl's own programs
know their device, and so trace only its path.
"""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jaxlib

from jdtfl.numerics.blocks import power_of_two_within
from jdtfl.settings import InputError
from jdtfl.settings.spelling import unknown_name
from jdtfl.system.threads import core_count

PATHS = ("cpu", "gpu", "tpu")
MISCOMPILING_JAXLIB = "0.10.2"

Result = TypeVar("Result")

# Unlike a Python variable, this is part of the key under which JAX caches a trace.
_forced_path: Any = jax.make_user_context(None)

_ASSUMED_MEMORY_BYTES = 2**32
_MAX_ITEMS = 2**22
_FULL_WIDTH: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# XLA would split kernels among the cores, and order them to run at once. That costs a quarter.
_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Compiling in more pieces than that only adds work.
    "xla_cpu_parallel_codegen_split_count": min(2 * core_count(), 32),
}


def forced_path() -> str | None:
    """Return the code path that `force_path` or $JDTFL_TUNE_FOR names, if either does."""
    name = _forced_path.value or os.environ.get("JDTFL_TUNE_FOR", "").strip().lower()
    if name and name not in PATHS:
        raise unknown_name("JDTFL_TUNE_FOR", name, PATHS)
    return name or None


def force_path(name: str | None) -> AbstractContextManager[None]:
    """Trace only this code path, whatever the platform. None leaves the choice to the platform."""
    return _forced_path(name)


def _default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def current_path() -> str:
    """Return the code path of the device that JAX computes on by default."""
    platform = _default_platform()
    return forced_path() or (platform if platform in PATHS else "gpu")


def with_current_path_only(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return `function` with only the default device's path, which is quicker to trace."""

    @functools.wraps(function)
    def on_own_path(*arguments: Any, **named: Any) -> Result:
        check_compiler()
        with force_path(current_path()):
            return function(*arguments, **named)

    return on_own_path


def check_compiler() -> None:
    """Raise an InputError on the jaxlib that miscompiles sums of broadcast products on a CPU."""
    if jaxlib.__version__ == MISCOMPILING_JAXLIB and _default_platform() == "cpu":
        raise InputError(
            f"jaxlib {MISCOMPILING_JAXLIB} computes some sums wrongly on a CPU. Install another "
            f'version: pip install "jax!={MISCOMPILING_JAXLIB}" "jaxlib!={MISCOMPILING_JAXLIB}"'
        )


def per_platform(
    *arguments: Any,
    cpu: Callable[..., Result],
    accelerator: Callable[..., Result],
    tpu: Callable[..., Result] | None = None,
) -> Result:
    """Call the implementation that suits the platform. All must give the same result.

    Args:
        *arguments: The arguments of each implementation.
        cpu: The implementation for a CPU.
        accelerator: The implementation for a GPU, and by default for a TPU.
        tpu: The implementation for a TPU, if it differs.
    """
    implementations = {"cpu": cpu, "gpu": accelerator, "tpu": tpu or accelerator}
    if path := forced_path():
        return implementations[path](*arguments)
    others = {
        name: implementation
        for name, implementation in implementations.items()
        if implementation is not accelerator
    }
    return jax.lax.platform_dependent(*arguments, **others, default=accelerator)


def on_cpu() -> bool:
    """Return whether this process computes on a CPU."""
    return jax.local_devices()[0].platform == "cpu"


def is_tuned_for_accelerator() -> bool:
    """Return whether work is divided as for an accelerator, as $JDTFL_TUNE_FOR may ask."""
    return current_path() != "cpu"


@functools.cache
def _supported_options(*options: tuple[str, Any]) -> dict[str, Any]:
    """Return those of the compiler's options that this version of XLA has."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        singly = (_supported_options(option) for option in options if len(options) > 1)
        return {name: value for found in singly for name, value in found.items()}
    return dict(options)


def tuned_jit(function: Callable[..., Any], one_core: bool = False, **more: Any) -> Any:
    """Return `jax.jit(function)` for this device, with the full vector width on a CPU.

    Set `one_core` if each CPU core runs a call of its own.
    """
    options = _FULL_WIDTH | (_ONE_CORE if one_core else {})
    return jax.jit(
        with_current_path_only(function),
        compiler_options=_supported_options(*options.items()) if on_cpu() else None,
        **more,
    )


def items_in_memory(bytes_each: int) -> int:
    """Return how many items of this size fit into half of an accelerator's free memory."""
    memory = jax.local_devices()[0].memory_stats() or {}
    free_bytes = memory.get("bytes_limit", _ASSUMED_MEMORY_BYTES) - memory.get("bytes_in_use", 0)
    return max(free_bytes // 2 // bytes_each, 1)


def block_size(max_on_cpu: int, bytes_each: int) -> int:
    """Return how many items to process at once, as a power of two that fits the device."""
    items = (
        min(items_in_memory(bytes_each), _MAX_ITEMS) if is_tuned_for_accelerator() else max_on_cpu
    )
    return power_of_two_within(items)
