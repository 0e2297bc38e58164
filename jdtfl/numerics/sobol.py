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


class SobolPoint(NamedTuple):
    """One point of a scrambled Sobol sequence.

    Attributes:
        number: Its index within its scramble.
        scramble: The two random words that define the scramble.
    """

    number: UInt32[Array, ""]
    scramble: UInt32[Array, "2"]


def _bit_reversed(word: Any) -> Any:
    """Return a 32-bit word with its bits in reverse order."""
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> width) & np.uint32(mask)) | ((word & np.uint32(mask)) << width)
    return (word >> 16) | (word << 16)


@functools.cache
def directions(dimensions: int) -> np.ndarray:
    """Return Joe and Kuo's direction numbers, as (dimensions, bits of the index)."""
    from scipy.stats import qmc  # This import takes most of a second.

    sequence, columns = qmc.Sobol(dimensions, scramble=False, bits=32), []
    for bit in range(_POINT_BITS):
        # SciPy counts in Gray code, where this point has one bit set.
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        columns.append(sequence.random(1)[0] * 2**32)
    return _bit_reversed(np.stack(columns, 1).astype(np.uint32))


def point_of(
    seed_words: UInt32[ArrayLike, "2"], first_words: UInt32[ArrayLike, "2"], offset: ArrayLike
) -> SobolPoint:
    """Return the point of the trial `first + offset`. The arguments are as for `trial_key`."""
    high, low = trial_words(first_words, offset)
    index_bits = np.uint32((2**_POINT_BITS - 1) << _SCRAMBLE_BITS)
    key = subkey(trial_key(seed_words, jnp.stack([high, low & ~index_bits])), Purpose.SCRAMBLE)
    return SobolPoint((low & index_bits) >> _SCRAMBLE_BITS, jax.random.key_data(key))


def _hashed(word: Array) -> Array:
    """Mix the bits of a word, with the finaliser of MurmurHash3."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def coordinate(
    point: SobolPoint, dimension: UInt32[Array, ""], direction: Array
) -> UInt32[Array, ""]:
    """Return a point's coordinate as 32 uniform bits. `direction` is a row of `directions`."""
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
    return _bit_reversed(digits)
