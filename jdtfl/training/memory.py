"""Whether a training run fits into the memory that is free."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from jdtfl.engine.devices import is_out_of_memory
from jdtfl.learning.state import State
from jdtfl.settings import InputError, Settings

# A run holds its state as it was last saved, before the round, and after it.
_STATES_HELD = 3


def bytes_of(tree: Any) -> int:
    """Return the size of all arrays in a pytree."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{max(count, 0) / 2**20:,.0f} MB"


def free_memory() -> tuple[int, str]:
    """Return the bytes that this process may still take, and what limits them."""
    if "bytes_limit" in (device := jax.local_devices()[0].memory_stats() or {}):
        return device["bytes_limit"] - device["bytes_in_use"], "on the device"
    process = psutil.Process()
    used = process.memory_info()
    limits = [(psutil.virtual_memory().available + psutil.swap_memory().free, "on this machine")]
    if (
        psutil.LINUX
        and (limit_bytes := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY
    ):
        limits.append((limit_bytes - used.vms, "under the limit on address space (ulimit -v)"))
    with contextlib.suppress(OSError, ValueError):  # Without a limit, the file says "max".
        limit_bytes = int(Path("/sys/fs/cgroup/memory.max").read_text())
        limits.append((limit_bytes - used.rss, "in this container"))
    return min(limits)


def minimum_bytes(settings: Settings, state: State) -> int:
    """Return a lower bound on a run's memory, so that no run that fits is refused."""
    uploads = settings.resolved("selected") * bytes_of(state.parameters)
    return _STATES_HELD * bytes_of(state) + uploads


def _remedy(state: State) -> str:
    remedy = "Lower selected or batch_size, use a smaller model, or provide more memory"
    if state.residuals is not None:
        return (
            f"error_feedback keeps {_size(bytes_of(state.residuals))} for clients × parameters, "
            f"{_STATES_HELD} times over. Turn it off, lower clients, use a smaller model, or "
            "provide more memory"
        )
    if (remembered := bytes_of(state.memory)) > bytes_of(state.parameters):
        return f"Your Stateful parts keep {_size(remembered)}, {_STATES_HELD} times over. {remedy}"
    return remedy


def check_memory(settings: Settings, state: State) -> None:
    """Raise an InputError if a run cannot fit into memory. `state` may consist of shapes alone."""
    needed, (free, where) = minimum_bytes(settings, state), free_memory()
    if needed > free:
        raise InputError(
            f"a run needs at least {_size(needed)} of memory, but {_size(free)} are free {where}. "
            + _remedy(state)
        )


@contextlib.contextmanager
def explaining_memory(state: State) -> Iterator[None]:
    """Turn running out of memory into an InputError that says what to lower."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"a run does not fit into memory ({cause}). {_remedy(state)}") from None
