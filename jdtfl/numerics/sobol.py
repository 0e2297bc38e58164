"""Scrambled Sobol points, each computed from its trial's index alone.

Trial i is point i // SCRAMBLES of scramble i % SCRAMBLES, so any run of trials feeds all scrambles
alike. A scramble that has used up its points goes on as a new, independent one.

Digits are kept in reverse until the end, with the most significant in bit 0. Sums and products then
change a digit by the more significant ones alone, which is what Owen's nested scramble does.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from jdtfl.numerics.streams import Purpose, subkey, trial_key, trial_words

_SCRAMBLE_BITS, _POINT_BITS = 5, 20
SCRAMBLES = 2**_SCRAMBLE_BITS


class Point(NamedTuple):
    number: UInt32[Array, ""]  # within its scramble
    scramble: UInt32[Array, "2"]  # random words


def _mirrored(word: Any) -> Any:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> width) & np.uint32(mask)) | ((word & np.uint32(mask)) << width)
    return (word >> 16) | (word << 16)


@functools.cache
def directions(dimensions: int) -> np.ndarray:
    """Joe and Kuo's direction numbers: a row for each dimension, a column for each index bit."""
    from scipy.stats import qmc  # takes most of a second

    sequence, columns = qmc.Sobol(dimensions, scramble=False, bits=32), []
    for bit in range(_POINT_BITS):
        # SciPy counts in Gray code, where this point has one bit set.
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        columns.append(sequence.random(1)[0] * 2**32)
    return _mirrored(np.stack(columns, 1).astype(np.uint32))


def point_of(
    seed_words: UInt32[ArrayLike, "2"], first_words: UInt32[ArrayLike, "2"], offset: ArrayLike
) -> Point:
    high, low = trial_words(first_words, offset)
    index_bits = np.uint32((2**_POINT_BITS - 1) << _SCRAMBLE_BITS)
    key = subkey(trial_key(seed_words, jnp.stack([high, low & ~index_bits])), Purpose.SCRAMBLE)
    return Point((low & index_bits) >> _SCRAMBLE_BITS, jax.random.key_data(key))


def _hashed(word: Array) -> Array:
    """MurmurHash3's finaliser."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def coordinate(point: Point, dimension: UInt32[Array, ""], direction: Array) -> UInt32[Array, ""]:
    """32 uniform bits. `direction` is that dimension's row of `directions`."""
    digits = functools.reduce(
        jnp.bitwise_xor,
        (direction[bit] * ((point.number >> bit) & 1) for bit in range(_POINT_BITS)),
    )
    shift, factor = (_hashed(point.scramble[n] + dimension * np.uint32(0x9E3779B9)) for n in (0, 1))
    # Every step can be undone, so the uniform shift makes the result uniform.
    digits = (digits + shift) * (factor | 1)
    digits ^= digits * np.uint32(0x6A09E666)
    digits = (digits + (factor >> 16)) * ((shift >> 16) | 1)
    digits ^= digits * np.uint32(0xBB67AE86)
    return _mirrored(digits)
