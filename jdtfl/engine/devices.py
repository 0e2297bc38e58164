"""This host's devices: what they are, and compiling and running for all of them."""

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


class Pace(NamedTuple):
    """How long one thread takes while the others are busy too."""

    compile_s: float
    trial_s: float


def threads() -> int:
    """How many calls to keep in flight.

    One CPU device runs as many as it has cores. An accelerator runs one while the host stores the
    last one's results and sends the next.
    """
    if is_tuned_for_accelerator():
        return 2
    return core_count() if jax.local_device_count() == 1 else 1


def describe_devices() -> str:
    devices = jax.local_devices()
    text = (
        f"{len(devices)} × {devices[0].device_kind}" if len(devices) > 1 else devices[0].device_kind
    )
    if on_cpu():
        text += f", {core_count()} core{'s' * (core_count() > 1)}"
    return text + (f", on each of {jax.process_count()} hosts" if jax.process_count() > 1 else "")


def is_out_of_memory(error: Exception) -> bool:
    """By the message, since jaxlib raises a ValueError once a function has run before."""
    return (
        isinstance(error, MemoryError)
        or "RESOURCE_EXHAUSTED" in str(error)
        or "Out of memory" in str(error)
    )


def device_rows(start: int, stop: int, multiple: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The first trial and the number of trials for each local device. They need not divide.

    Each device that has trials starts a `multiple` of them after `start`.
    """
    count = jax.local_device_count()
    even = ((stop - start) * device // count for device in range(count + 1))
    edges = [min(start + offset + -offset % multiple, stop) for offset in even]
    return np.stack([words_of(edge) for edge in edges[:-1]]), np.diff(edges).astype(np.int32)


def by_rows(devices: Any = None) -> NamedSharding:
    """A row of an array on each device."""
    mesh = Mesh(np.array(devices or jax.local_devices()), ("devices",))
    return NamedSharding(mesh, PartitionSpec("devices"))


def shared(arrays: Any) -> Any:
    """A copy on each device, for what `on_every_device` shares."""
    everywhere = NamedSharding(by_rows().mesh, PartitionSpec())
    return jax.device_put(arrays, everywhere if jax.local_device_count() > 1 else None)


def unplaced(arrays: Any) -> Any:
    """Their shapes alone, so that a trace is the same for any number of devices."""
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)


def on_every_device(kernel: Callable[..., Any], devices: Any = None) -> Callable[..., Any]:
    """`kernel(shared, *own)`, where `own` are `device_rows` and the results of other such kernels.

    The devices never talk to each other: each returns a row of its own.
    """

    def one_device(shared: Any, own: Any) -> Any:
        results = kernel(shared, *jax.tree.map(lambda rows: rows[0], own))
        return jax.tree.map(lambda row: row[None], results)

    if len(devices or jax.local_devices()) == 1:
        return lambda shared, *own: one_device(shared, own)
    layout = by_rows(devices)
    mesh, rows = layout.mesh, layout.spec
    sharded = jax.shard_map(
        one_device, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
    )
    return lambda shared, *own: sharded(shared, own)


def on_host(outputs: Any) -> Any:
    """Fetch a program's outputs. Without the wait, that never ends if a CPU ran out of memory."""
    return jax.device_get(jax.block_until_ready(outputs))


def fetched(outputs: Iterable[Any]) -> Iterator[Any]:
    """Each of the lazy `outputs` on the host. An accelerator is sent the next calls meanwhile."""
    waiting: collections.deque[Any] = collections.deque()
    ahead = _CALLS_AHEAD if is_tuned_for_accelerator() else 0
    for output in outputs:
        waiting.append(jax.copy_to_host_async(output) if ahead else output)
        if len(waiting) > ahead:
            yield on_host(waiting.popleft())
    yield from map(on_host, waiting)


def pace_of(call: Callable[[], Any], trials: float) -> Pace:
    """From a first `call` of that many trials, which compiles, and later ones on every thread."""

    def finish(_: Any = None) -> None:
        jax.block_until_ready(call())

    first_s = timeit.timeit(finish, number=1)
    # One short sample can be off by half on a shared machine.
    later_s = timeit.repeat(
        lambda: for_each_in_threads(finish, range(threads()), threads()), number=1, repeat=3
    )
    return Pace(first_s, statistics.median(later_s) / trials)
