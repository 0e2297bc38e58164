"""Keeping compiled programs between runs, in JAX's persistent cache."""

import contextlib
import logging
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jdtfl.numerics.platforms import on_cpu
from jdtfl.system.installation import cache_folder
from jdtfl.system.messages import note

_FOLDER = "jax_compilation_cache_dir"
_LEAST_S = "jax_persistent_cache_min_compile_time_secs"
_LOG_LEVEL = "jax_logging_level"
_JAX_LEAST_S, _OUR_LEAST_S = 1.0, 0.1
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w+)'"


def _folder() -> Path:
    return cache_folder() / "compiled"


def our_folder() -> Path | None:
    """Where compilations are being kept, unless that is nowhere or in the user's own place."""
    return _folder() if jax.config.values[_FOLDER] == str(_folder()) else None


def _our_options() -> dict[str, Any]:
    """Those that the user has left open."""
    chosen = jax.config.values
    if chosen[_FOLDER] is not None or not chosen["jax_enable_compilation_cache"]:
        return {}
    folder = _folder()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return {}
    is_open = chosen[_LEAST_S] == _JAX_LEAST_S and _LEAST_S.upper() not in os.environ
    return {_FOLDER: str(folder)} | ({_LEAST_S: _OUR_LEAST_S} if is_open else {})


def _configure(options: dict[str, Any]) -> None:
    for name, value in options.items():
        jax.config.update(name, value)
    if options:
        compilation_cache.reset_cache()


def _set_xla_log_level(level: str) -> None:
    """JAX's option sets Python's loggers too, and unsetting it leaves XLA's level as it is."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("jax", "jaxlib"))}
    for value in (level, jax.config.values[_LOG_LEVEL]):
        jax.config.update(_LOG_LEVEL, value)
    for logger, before in levels.items():
        logger.setLevel(before)


@contextlib.contextmanager
def _without_cpu_feature_errors() -> Iterator[None]:
    """Keep XLA's log to fatal errors in the versions that fill it, unless the user has set a level.

    For each program that they read back on a CPU with AVX-512, they take two of LLVM's tuning hints
    for instructions that the CPU lacks, and log pages of errors. The program runs rightly.
    """
    is_noisy = on_cpu() and (0, 8) <= jax.__version_info__ < (0, 10, 2)
    is_default = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"  # as importing JAX leaves it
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
    """JAX warns of an entry that it cannot read, and would never write over it.

    The warning names only the program, so all entries of that name go.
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
def keeping_compilations() -> Iterator[None]:
    """Use jdtfl's folder unless the user has set JAX's cache up, and leave JAX as it was."""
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
