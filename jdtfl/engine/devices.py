"""This host's devices: what they are, how much fits on them, and compiling for all of them."""

import functools
import os
import statistics
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import Mesh, PartitionSpec

from jdtfl.data.text import cache_folder

MAX_CHUNK = 2**24

# The working set of one client in flight, in floats, with room to spare.
_FLOATS_PER_CLIENT = {"closed_form": 100, "dinkelbach": 150, "optimal": 600, "dense": 600}
# On a CPU a block should stay in the cache, and still be long enough to hide the loop's overhead.
_CPU_CHUNK = {"closed_form": 4096, "dinkelbach": 4096, "optimal": 1024, "dense": 512}
_CPU_CLIENTS = {"closed_form": 2**15, "dinkelbach": 2**15, "optimal": 2**13, "dense": 2**15}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def threads() -> int:
    """How many calls to keep in flight. One CPU device runs as many as it has cores."""
    return cores() if on_cpu() and jax.local_device_count() == 1 else 1


def describe_devices() -> str:
    devices = jax.local_devices()
    text = (
        f"{len(devices)} × {devices[0].device_kind}" if len(devices) > 1 else devices[0].device_kind
    )
    if on_cpu():
        text += f", {cores()} core{'s' * (cores() > 1)}"
    return text + (f", on each of {jax.process_count()} hosts" if jax.process_count() > 1 else "")


def fitting_chunk(clients: int, solver: str, itemsize: int) -> int:
    """How many cells one device should solve at once: a power of two."""
    dense = solver == "dense"
    if on_cpu():
        cells = min(
            _CPU_CHUNK[solver], _CPU_CLIENTS[solver] // (clients * (clients if dense else 1))
        )
    else:
        memory = jax.local_devices()[0].memory_stats() or {}
        free_bytes = memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)
        floats = clients * (_FLOATS_PER_CLIENT[solver] + 20 * clients * dense)
        cells = min(free_bytes // 2 // (floats * itemsize), 2**20)
    return 1 << max(cells, 1).bit_length() - 1


def is_out_of_memory(error: Exception) -> bool:
    return (
        isinstance(error, MemoryError)
        or "RESOURCE_EXHAUSTED" in str(error)
        or "Out of memory" in str(error)
    )


def tuned_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit`, with the full vector width on a CPU."""
    options = {"xla_cpu_prefer_vector_width": 512} if on_cpu() else None
    return jax.jit(function, compiler_options=options)


def on_every_device(kernel: Callable[..., Any], devices: Any = None) -> Callable[..., Any]:
    """`kernel(shared, first_words, trials)`, with a row of the last two for each local device.

    The devices never talk to each other: each returns a row of its own.
    """

    def one_device(shared: Any, first_words: Any, trials: Any) -> Any:
        return jax.tree.map(lambda row: row[None], kernel(shared, first_words[0], trials[0]))

    rows = PartitionSpec("devices")
    mesh = Mesh(np.array(devices or jax.local_devices()), ("devices",))
    return jax.shard_map(
        one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), rows, rows),
        out_specs=rows,
        check_vma=False,
    )


@functools.cache
def keep_compilations() -> None:
    """Turn on JAX's persistent compilation cache, unless the user has chosen a folder for it."""
    # JAX 0.8 prints pages of false alarms about the CPU for each program that it reads back.
    # 0.10 is the next version known not to.
    noisy = on_cpu() and (0, 8) <= jax.__version_info__ < (0, 10)
    if noisy or jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        compilation_cache.set_cache_dir(str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
        compilation_cache.reset_cache()


def first_and_later_s(call: Callable[[], Any], side_by_side: int) -> tuple[float, float]:
    """The time of a first `call`, which compiles, and then of that many calls at once."""

    def finish(_: Any = None) -> None:
        jax.block_until_ready(call())

    first_s = timeit.timeit(finish, number=1)
    with ThreadPoolExecutor(side_by_side) as pool:
        # One short sample can be off by half on a shared machine.
        later_s = timeit.repeat(
            lambda: list(pool.map(finish, range(side_by_side))), number=1, repeat=3
        )
    return first_s, statistics.median(later_s)
