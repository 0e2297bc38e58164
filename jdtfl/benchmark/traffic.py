"""The launches, bytes and host waits of a compiled program, counted from its HLO text.

Caches are ignored, and a `cond` counts as its more expensive branch.
"""

import math
import re
from typing import NamedTuple

_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}
_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z\-]+)\(([^)]*)\)(.*)")


class Counts(NamedTuple):
    """What one call of a compiled program does on a device.

    Attributes:
        launches: The kernels and copies that it starts.
        bytes: The bytes that they read and write.
        waits: How often the host must wait to learn whether a loop goes on.
    """

    launches: int
    bytes: int
    waits: int


class _Instruction(NamedTuple):
    bytes: int  # of its result
    kind: str
    inputs: list[str]
    options: str


_Computation = dict[str, _Instruction]  # by name, with the result last


def _bytes(shape: str) -> int:
    arrays = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", shape)
    return sum(
        (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8)
        * math.prod(map(int, filter(None, sizes.split(","))))
        for kind, sizes in arrays
    )


def _bytes_read(name: str, kernel: _Computation) -> int:
    """Count the bytes of an input that a kernel reads: only its slices, and none if updated."""
    total = 0
    for user, (size, kind, inputs, _) in kernel.items():
        if name not in inputs or (kind == "dynamic-update-slice" and inputs[0] == name):
            continue
        if kind == "bitcast":
            total += _bytes_read(user, kernel)
        elif kind in ("slice", "dynamic-slice", "gather") and inputs[0] == name:
            total += size
        else:
            total += kernel[name].bytes
    return total


def _bytes_moved(kernel: _Computation) -> int:
    moved = list(kernel.values())[-1].bytes
    for name, (size, kind, inputs, _) in kernel.items():
        if kind == "dynamic-update-slice":  # writes in place
            moved -= size - kernel[inputs[1]].bytes
        elif kind == "parameter":
            moved += min(size, _bytes_read(name, kernel))
    return max(moved, 0)


def counts_of(text: str, unknown_trip_count: int = 1) -> Counts:
    """Return one call's totals. A loop that ends by its data runs `unknown_trip_count` times."""
    computations: dict[str, _Computation] = {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            body = computations["ENTRY" if header[1] else header[2]] = {}
        elif found := _LINE.match(line):
            name, shape, kind, inputs, options = found.groups()
            body[name] = _Instruction(
                _bytes(shape), kind, re.findall(r"%([^\s,]+)", inputs), options
            )

    def totals(computation: str, times: int = 1) -> Counts:
        body, parts = computations[computation], [(0, 0, 0)]
        for size, kind, inputs, options in body.values():
            called = re.findall(r"%([^\s,}]+)", re.split("metadata=|control-pre", options)[0])
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', options)
                trips = int(known[1]) if known else unknown_trip_count
                parts += [totals(called[1], trips)]
                parts += [] if known else [totals(called[0], trips + 1), (0, 0, trips + 1)]
            elif kind in ("call", "conditional", "async-start"):
                parts += [max(map(totals, called)), (0, 0, kind == "conditional")]
            elif kind == "fusion":
                parts += [(1, _bytes_moved(computations[called[0]]), 0)]
            elif kind not in _FREE and not kind.endswith("-done"):
                parts += [(1, size + sum(body[name].bytes for name in inputs), 0)]
        return Counts(*(times * sum(column) for column in zip(*parts, strict=True)))

    return totals("ENTRY")
