"""The devices of this host: describing them, and running a kernel on all of them."""

import collections
import statistics
import timeit
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdtfl.numerics.platforms import is_tuned_for_accelerator, on_cpu
from jdtfl.numerics.streams import words_of
from jdtfl.system.threads import core_count, for_each_in_threads

_CALLS_AHEAD = 2


class Timing(NamedTuple):
    """The seconds that one busy thread among others takes to compile, and for a trial."""

    compile_s: float
    trial_s: float


def thread_count() -> int:
    """Return how many calls to keep in flight.

    One CPU device runs as many as it has cores. An accelerator runs one while the host stores the
    last one's results and sends the next.
    """
    if is_tuned_for_accelerator():
        return 2
    return core_count() if jax.local_device_count() == 1 else 1


def describe_devices() -> str:
    """Return a description such as "cpu, 2 cores", for messages and manifests."""
    devices = jax.local_devices()
    text = (
        f"{len(devices)} × {devices[0].device_kind}" if len(devices) > 1 else devices[0].device_kind
    )
    if on_cpu():
        text += f", {core_count()} {'cores' if core_count() > 1 else 'core'}"
    return text + (f", on each of {jax.process_count()} hosts" if jax.process_count() > 1 else "")


def is_out_of_memory(error: Exception) -> bool:
    """Return whether an error means that memory ran out.

    The message decides, since jaxlib raises a ValueError once a function has run before.
    """
    return (
        isinstance(error, MemoryError)
        or "RESOURCE_EXHAUSTED" in str(error)
        or "Out of memory" in str(error)
    )


def device_rows(start: int, stop: int, multiple: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Divide some trials among the local devices, and return each one's first trial and count.

    The trials need not divide evenly. Each device starts a `multiple` of trials after `start`.
    """
    count = jax.local_device_count()
    even = ((stop - start) * device // count for device in range(count + 1))
    edges = [min(start + offset + -offset % multiple, stop) for offset in even]
    return np.stack([words_of(edge) for edge in edges[:-1]]), np.diff(edges).astype(np.int32)


def row_sharding(devices: Any = None) -> NamedSharding:
    """Return the sharding that puts one row of an array on each device."""
    mesh = Mesh(np.array(devices or jax.local_devices()), ("devices",))
    return NamedSharding(mesh, PartitionSpec("devices"))


def replicate(arrays: Any) -> Any:
    """Put a copy of some arrays on each device, as `on_every_device` shares them."""
    everywhere = NamedSharding(row_sharding().mesh, PartitionSpec())
    return jax.device_put(arrays, everywhere if jax.local_device_count() > 1 else None)


def shapes_of(arrays: Any) -> Any:
    """Return the arrays' shapes alone, so that a trace is the same for any number of devices."""
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)


def on_every_device(kernel: Callable[..., Any], devices: Any = None) -> Callable[..., Any]:
    """Return a function that runs `kernel(shared, *own)` on each device.

    Each of `own` has a row for each device, such as the `device_rows` or another such kernel's
    result. The devices never communicate, and each returns a row of its own.
    """

    def one_device(shared: Any, own: Any) -> Any:
        results = kernel(shared, *jax.tree.map(lambda rows: rows[0], own))
        return jax.tree.map(lambda row: row[None], results)

    if len(devices or jax.local_devices()) == 1:
        return lambda shared, *own: one_device(shared, own)
    layout = row_sharding(devices)
    mesh, rows = layout.mesh, layout.spec
    sharded = jax.shard_map(
        one_device, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
    )
    return lambda shared, *own: sharded(shared, own)


def on_host(outputs: Any) -> Any:
    """Fetch a program's outputs. Without the wait, that would hang if a CPU ran out of memory."""
    return jax.device_get(jax.block_until_ready(outputs))


def fetch_in_order(outputs: Iterable[Any]) -> Iterator[Any]:
    """Yield each of the lazy `outputs` on the host.

    An accelerator gets the next calls meanwhile.
    """
    waiting: collections.deque[Any] = collections.deque()
    ahead = _CALLS_AHEAD if is_tuned_for_accelerator() else 0
    for output in outputs:
        waiting.append(jax.copy_to_host_async(output) if ahead else output)
        if len(waiting) > ahead:
            yield on_host(waiting.popleft())
    yield from map(on_host, waiting)


def time_call(call: Callable[[], Any], trials: float) -> Timing:
    """Time a `call` of this many trials: first once, which compiles, and then on every thread."""

    def finish(_: Any = None) -> None:
        jax.block_until_ready(call())

    first_s = timeit.timeit(finish, number=1)
    # One short sample can be off by half on a shared machine.
    later_s = timeit.repeat(
        lambda: for_each_in_threads(finish, range(thread_count()), thread_count()),
        number=1,
        repeat=3,
    )
    return Timing(first_s, statistics.median(later_s) / trials)
