"""The variables of a version 5 MAT-file that may go to SciPy.

Its reader trusts every tag, so one damaged byte can end the process or exhaust the memory.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from jdtfl.data.tables.table import MAX_VALUES, check_unpacked

_HEADER_BYTES, _TAG_BYTES = 128, 8
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC, _IS_COMPLEX = range(6, 16), 0x800
# By class, the elements between an array's flags and any arrays inside it. Others have three.
_PLAIN_COUNTS = {_CELL: 2, _STRUCT: 4, _OBJECT: 5, _SPARSE: 5, _FUNCTION: 2}


class _Walk:
    """It goes as SciPy does, by each array's class. Octave misstates the sizes of some."""

    def __init__(self, block: memoryview, order: str) -> None:
        self._block, self._order = block, order

    def _take(self, size: int) -> memoryview:
        taken, self._block = self._block[:size], self._block[size + -size % 8 :]
        if len(taken) < size:
            raise ValueError("an element reaches past its end")
        return taken

    def _words(self, raw: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(raw) // 4}I", raw)

    def _plain(self) -> memoryview:
        kind, size = self._words(tag := self._take(_TAG_BYTES))
        if kind & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError("an element is of no known type")
        # Up to four bytes share their tag.
        return tag[4 : 4 + (kind >> 16)] if kind >> 16 else self._take(size)

    def array(self) -> None:
        flags = self._words(self._take(2 * _TAG_BYTES))[2]
        own = flags & 0xFF
        has_imaginary = bool(flags & _IS_COMPLEX) and own in (*_NUMERIC, _SPARSE)
        parts = [self._plain() for _ in range(_PLAIN_COUNTS.get(own, 3) + has_imaginary)]
        shape = (1, 1) if own == _OPAQUE else self._words(parts[0])
        entries = math.prod(shape) if own in (_CELL, _STRUCT, _OBJECT, _TEXT) else 1
        if not shape or entries > MAX_VALUES:
            raise ValueError("an array has no shape, or one past the limit")
        inner = entries if own in (_CELL, _FUNCTION, _OPAQUE) else 0
        if own in (_STRUCT, _OBJECT):
            inner = entries * (len(parts[-1]) // self._words(parts[-2])[0])
        for _ in range(inner):
            if self._words(self._take(_TAG_BYTES))[1]:
                self.array()


def _variables(block: memoryview, tag: struct.Struct) -> Iterator[tuple[bool, int, memoryview]]:
    """Whether each is compressed, the size of its array, and what is stored."""
    while block:
        kind, size = tag.unpack_from(block)
        stored, block = block[_TAG_BYTES : _TAG_BYTES + size], block[_TAG_BYTES + size :]
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(stored[:1024], _TAG_BYTES))[1]
        yield kind == _COMPRESSED, size, stored


def _inflated(packed: memoryview, size: int) -> memoryview:
    stream = zlib.decompressobj()
    unpacked = stream.decompress(packed, _TAG_BYTES + size + 1)  # on to the checksum
    if stream.unconsumed_tail or not (stream.eof or len(unpacked) == _TAG_BYTES + size):
        raise ValueError("a variable has another size than it says")
    return memoryview(unpacked)[_TAG_BYTES:]


def screened(content: bytes) -> bytes:
    """A file of its arrays of numbers and its structs, unpacked and checked."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    tag = struct.Struct(f"{order}II")
    variables = list(_variables(memoryview(content)[_HEADER_BYTES:], tag))
    check_unpacked(sum(size for _, size, _ in variables))
    kept: list[bytes | memoryview] = [content[:_HEADER_BYTES]]
    for is_compressed, size, stored in variables:
        array = _inflated(stored, size) if is_compressed else stored
        if tag.unpack_from(array, _TAG_BYTES)[0] & 0xFF in (*_NUMERIC, _STRUCT):
            _Walk(array, order).array()
            kept += [tag.pack(_MATRIX, len(array)), array]
    return b"".join(kept)
