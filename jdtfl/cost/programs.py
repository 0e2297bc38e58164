"""The compiled programs of cost grids, which all grids of a process share."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

from jdtfl.cost.sums import MEASURES
from jdtfl.engine import devices
from jdtfl.engine.traces import remembered
from jdtfl.numerics.paths import path_here
from jdtfl.numerics.platforms import tuned_jit

_executables: dict[Any, Any] = {}
_compiling: dict[Any, threading.Lock] = collections.defaultdict(threading.Lock)


def executable(function: Callable[..., Any], form: Any, block: int, *like: Any) -> Any:
    """`function(form, block, ...)` on every device. The `form` must decide all shapes."""
    key = (function, form, block, path_here())
    with _compiling[key]:
        if key not in _executables:
            sharded = devices.on_every_device(functools.partial(function, form, block))
            name = None if form.code else (function.__name__, form, block, list(MEASURES))
            _executables[key] = (
                tuned_jit(remembered(sharded, name), one_core=True).lower(*like).compile()
            )
    return _executables[key]
