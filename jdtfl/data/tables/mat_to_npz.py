"""A program that turns a MAT-file on its input into an .npz of its numbers on its output.

SciPy's reader trusts every tag, so one damaged byte can end the process or exhaust the memory.
This process is therefore a separate one. It does not import jdtfl, which would be slow.
"""

import contextlib
import io
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

_MAX_DEPTH = 4
_MAX_ADDRESS_BYTES = 2**32


def _arrays_within(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the numeric arrays in a variable, with a struct's as "name.field"."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "fiuc":
        yield name, value
    elif type(value) is np.ndarray and value.size == 1 and depth < _MAX_DEPTH:
        for field in value.dtype.names or ():
            yield from _arrays_within(f"{name}.{field}", value[field].item(), depth + 1)


def main() -> None:
    """Convert the standard input, under a limit on memory."""
    import scipy.io

    with contextlib.suppress(ImportError, ValueError):  # Windows and macOS have no such limit
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MAX_ADDRESS_BYTES,) * 2)
    stored = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))
    named = (pair for pair in stored.items() if not pair[0].startswith("__"))
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, values in (found for pair in named for found in _arrays_within(*pair)):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


if __name__ == "__main__":
    main()
