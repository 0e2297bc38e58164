"""The choices that depend on the kind of device."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jdtfl.numerics.blocks import power_of_two_within
from jdtfl.numerics.paths import by_path, for_this_device, path_here
from jdtfl.threads import cores

_ASSUMED_MEMORY_BYTES = 2**32
_MOST_ITEMS = 2**22
_FULL_WIDTH: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# XLA would split kernels among the cores, and order them to run at once. That costs a quarter.
_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Compiling in more pieces than that only adds work.
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),
}


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def accelerated() -> bool:
    """Whether work is cut up as for an accelerator, which $JDTFL_TUNE_FOR can ask of a CPU."""
    return path_here() != "cpu"


@functools.cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the compiler's options that this version has."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        singly = (_accepted(option) for option in options if len(options) > 1)
        return {name: value for found in singly for name, value in found.items()}
    return dict(options)


def tuned_jit(function: Callable[..., Any], one_core: bool = False, **more: Any) -> Any:
    """`jax.jit`, with the full vector width on a CPU. Use `one_core` if each core has a call."""
    options = _FULL_WIDTH | (_ONE_CORE if one_core else {})
    return jax.jit(
        for_this_device(function),
        compiler_options=_accepted(*options.items()) if on_cpu() else None,
        **more,
    )


def fitting_items(bytes_each: int) -> int:
    """How many fit into half of an accelerator's free memory."""
    memory = jax.local_devices()[0].memory_stats() or {}
    free_bytes = memory.get("bytes_limit", _ASSUMED_MEMORY_BYTES) - memory.get("bytes_in_use", 0)
    return max(free_bytes // 2 // bytes_each, 1)


def fitting_block(most_on_cpu: int, bytes_each: int) -> int:
    """How many items to work on at once: a power of two that fits the cache or the memory."""
    items = min(fitting_items(bytes_each), _MOST_ITEMS) if accelerated() else most_on_cpu
    return power_of_two_within(items)


def across_clients(function: Callable[..., Any], loop: str, *clients: Any) -> Any:
    """A long `function` for each client: vmapped on accelerators, one after another on a CPU.

    Under vmap every client takes as many steps as the largest, with the surplus masked.
    """

    def in_turn(*clients: Any) -> Any:
        return jax.lax.map(lambda client: function(*client), clients)

    together = jax.vmap(function)
    if loop != "auto":
        return (in_turn if loop == "map" else together)(*clients)
    return by_path(*clients, cpu=in_turn, accelerator=together)
