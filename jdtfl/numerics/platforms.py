"""The choices that depend on the kind of device."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jdtfl.numerics.batching import each


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def tuned_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit`, with the full vector width on a CPU."""
    options = {"xla_cpu_prefer_vector_width": 512} if on_cpu() else None
    return jax.jit(function, compiler_options=options)


def fitting_block(most_on_cpu: int, bytes_each: int) -> int:
    """How many items to work on at once: a power of two that fits the cache or the memory."""
    items = most_on_cpu
    if not on_cpu():
        memory = jax.local_devices()[0].memory_stats() or {}
        free_bytes = memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)
        items = min(free_bytes // 2 // bytes_each, 2**20)
    return 1 << max(items, 1).bit_length() - 1


def across_clients(function: Callable[..., Any], loop: str, *clients: Any) -> Any:
    """A long `function` for each client: vmapped on accelerators, one after another on a CPU.

    Under vmap every client takes as many steps as the largest, with the surplus masked.
    """
    mapped = functools.partial(each, function)
    if loop == "auto":
        return jax.lax.platform_dependent(*clients, cpu=mapped, default=jax.vmap(function))
    return (mapped if loop == "map" else jax.vmap(function))(*clients)
