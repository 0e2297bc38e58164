"""Keeping compiled and traced programs between runs."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.export
import jaxlib
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from jdtfl.engine.files import source_digest, write_bytes
from jdtfl.numerics.platforms import current_path, on_cpu
from jdtfl.system.installation import cache_folder
from jdtfl.system.messages import note
from jdtfl.system.threads import core_count

_CACHE_DIR = "jax_compilation_cache_dir"
_MIN_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs"
_LOG_LEVEL = "jax_logging_level"
_JAX_MIN_COMPILE_S, _OUR_MIN_COMPILE_S = 1.0, 0.1
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w+)'"

_CHECKSUM_BYTES = 32


def _folder() -> Path:
    return cache_folder() / "compiled"


def cache_in_use() -> Path | None:
    """Return jdtfl's cache folder if JAX is using it, and None if it uses none or the user's."""
    return _folder() if jax.config.values[_CACHE_DIR] == str(_folder()) else None


def _our_options() -> dict[str, Any]:
    """Return the cache options to set, which are those that the user has not set."""
    config = jax.config.values
    if config[_CACHE_DIR] is not None or not config["jax_enable_compilation_cache"]:
        return {}
    folder = _folder()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return {}
    is_unset = (
        config[_MIN_COMPILE_TIME] == _JAX_MIN_COMPILE_S
        and _MIN_COMPILE_TIME.upper() not in os.environ
    )
    return {_CACHE_DIR: str(folder)} | ({_MIN_COMPILE_TIME: _OUR_MIN_COMPILE_S} if is_unset else {})


def _configure(options: dict[str, Any]) -> None:
    for name, value in options.items():
        jax.config.update(name, value)
    if options:
        compilation_cache.reset_cache()


def _set_xla_log_level(level: str) -> None:
    """Set XLA's log level alone. JAX's option would set that of Python's loggers too."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("jax", "jaxlib"))}
    for value in (level, jax.config.values[_LOG_LEVEL]):
        jax.config.update(_LOG_LEVEL, value)
    for logger, before in levels.items():
        logger.setLevel(before)


@contextlib.contextmanager
def _without_cpu_feature_errors() -> Iterator[None]:
    """Hide XLA's false errors about CPU features, unless the user has set a log level.

    For each program that some versions read back on a CPU with AVX-512, they take two of LLVM's
    tuning hints for instructions that the CPU lacks, and log pages of errors. The program runs
    correctly.
    """
    is_noisy = on_cpu() and (0, 8) <= jax.__version_info__ < (0, 10, 2)
    is_default = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"  # Importing JAX sets this.
    if not (is_noisy and is_default and jax.config.values[_LOG_LEVEL] in (None, "NOTSET")):
        yield
        return
    _set_xla_log_level("CRITICAL")
    try:
        yield
    finally:
        _set_xla_log_level("WARNING")


@contextlib.contextmanager
def _removing_damaged() -> Iterator[None]:
    """Remove cache entries that JAX cannot read, which it would warn of and never replace.

    The warning names only the program, so all entries of that name are removed.
    """
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *rest: Any, **named: Any) -> None:
        if not (found := re.match(_UNREADABLE, str(message))):
            return show(message, *rest, **named)
        for path in _folder().glob(f"{found[1]}-*-cache"):
            path.unlink(missing_ok=True)
        return note(f"a program in {_folder()} cannot be read: compiling it anew")

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = remove_or_show
        yield


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Cache compiled programs in jdtfl's folder, unless the user has set JAX's cache up.

    JAX's configuration is restored afterwards.
    """
    ours = _our_options()
    before = {name: jax.config.values[name] for name in ours}
    _configure(ours)
    try:
        with contextlib.ExitStack() as stack:
            if ours:
                stack.enter_context(_removing_damaged())
                stack.enter_context(_without_cpu_feature_errors())
            yield
    finally:
        _configure(before)


def _read_trace(path: Path) -> Any:
    """Return the exported program in a file, or None if that is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        checksum, program = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(program).digest() == checksum:
            return jax.export.deserialize(bytearray(program))
    return None


def _write_trace(path: Path, exported: Any) -> None:
    program = bytes(exported.serialize())
    with contextlib.suppress(OSError):
        write_bytes(path, hashlib.sha256(program).digest() + program)


def _can_export() -> bool:
    """Return whether programs are compiled for one CPU, the only case where exporting is tested."""
    config = jax.config.values
    return (
        on_cpu()
        and jax.device_count() == 1
        and not (config["jax_disable_jit"] or config["jax_default_device"])
    )


def with_cached_trace(function: Callable[..., Any], name: Any) -> Callable[..., Any]:
    """Return `function`, which reuses an earlier run's trace while jdtfl's cache is in use.

    JAX's own cache saves only the time to compile, and not the time to trace.

    Args:
        function: A function that runs no user's code, and returns arrays in plain containers.
        name: A value whose `repr` shows all that the function depends on, apart from its arguments'
            shapes. With None, the function is traced each time.
    """

    @functools.wraps(function)
    def called(*arguments: Any) -> Any:
        if name is None or (folder := cache_in_use()) is None or not _can_export():
            return function(*arguments)
        arrays, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        versions = source_digest(), jax.__version__, jaxlib.__version__, np.__version__
        machine = (
            jax.local_devices(),
            current_path(),
            core_count(),
            sorted(jax.config.values.items()),
        )
        key = hashlib.sha256(
            repr((name, structure, shapes, versions, machine)).encode()
        ).hexdigest()
        if not (exported := _read_trace(path := folder / f"{key}-trace")):
            flat = jax.jit(lambda *arrays: function(*jax.tree.unflatten(structure, arrays)))
            _write_trace(path, exported := jax.export.export(flat)(*shapes))
            # It is read back as a later run will, so that both find the same compiled program.
            exported = _read_trace(path) or exported
        return exported.call(*arrays)

    return called
