"""Counter-based random streams: a draw depends on (seed, trial, round, client, purpose) alone.

The cipher is JAX's own, Threefry-2x32. It is spelt out here because `jax.random` runs it as a
rolled loop on CPUs, which costs several times more than solving the cell. It also keeps these
streams the same in every JAX version.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jdtfl.numerics.fusion import materialise_on_cpu
from jdtfl.numerics.platforms import per_platform


class Purpose(enum.IntEnum):
    """What a random stream is for. The numbers define the results, so add new ones at the end."""

    # Far from zero, so that no stream equals one that `jax.random.split` makes of the same key.
    CLIENT = 0x4A440000
    SCATTER = enum.auto()
    FADING = enum.auto()
    SCHEME = enum.auto()
    SHADOWING = enum.auto()
    POISONERS = enum.auto()
    PARTITION = enum.auto()
    MODEL = enum.auto()
    SELECTION = enum.auto()
    BATCHES = enum.auto()
    TWIN_BATCHES = enum.auto()
    SERVER_BATCHES = enum.auto()
    TWIN_NOISE = enum.auto()
    ATTACK = enum.auto()
    DEFENCE = enum.auto()
    SCRAMBLE = enum.auto()
    TILT = enum.auto()
    UPLOAD_SIZE = enum.auto()
    BATTERY = enum.auto()
    COMPRESSION = enum.auto()
    DROPOUT = enum.auto()
    POOL = enum.auto()
    CLIENT_VALUES = enum.auto()
    DELIVERY = enum.auto()
    RECEIVER_NOISE = enum.auto()
    DECODING_ORDER = enum.auto()
    PAIRING = enum.auto()


@jax.jit
def threefry(key_words: tuple[Array, Array], high: Array, low: Array) -> tuple[Array, Array]:
    """Encrypt the counter (`high`, `low`) with 20 rounds of Threefry-2x32."""
    schedule = (*key_words, key_words[0] ^ key_words[1] ^ np.uint32(0x1BD11BDA))
    high, low = high + schedule[0], low + schedule[1]
    for group in range(5):
        for bits in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            high = high + low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high = high + schedule[(group + 1) % 3]
        low = low + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return high, low


def is_key(array: Any) -> bool:
    """Return whether an array holds JAX's random keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _words(key: PRNGKeyArray) -> tuple[Array, Array]:
    words = jax.random.key_data(key)
    if len(words) == 4:  # All words of a wider generator, such as "rbg", are mixed in.
        return threefry((words[0], words[1]), words[2], words[3])
    return words[0], words[1]


def _cipher(key: PRNGKeyArray) -> Callable[[ArrayLike, ArrayLike], tuple[Array, Array]]:
    pair = _words(key)
    return lambda high, low: threefry(
        pair, jnp.asarray(high, jnp.uint32), jnp.asarray(low, jnp.uint32)
    )


def subkey(key: PRNGKeyArray, high: ArrayLike, low: ArrayLike = 0) -> PRNGKeyArray:
    """Return the key of the stream that two 32-bit words name, such as a purpose and a round."""
    return jax.random.wrap_key_data(jnp.stack(_cipher(key)(high, low)), impl="threefry2x32")


def words_of(number: int) -> np.ndarray:
    """Return a 64-bit seed or trial index as two 32-bit words, the high one first."""
    return np.array(divmod(number, 2**32), np.uint32)


def trial_words(first_words: UInt32[ArrayLike, "2"], offset: ArrayLike) -> tuple[Array, Array]:
    """Return the two words of the trial `first + offset`. The sum carries, so it may pass 2³²."""
    high, low = jnp.asarray(first_words)
    moved = low + jnp.asarray(offset, jnp.uint32)
    return high + (moved < low).astype(jnp.uint32), moved


def trial_key(
    seed_words: UInt32[ArrayLike, "2"], first_words: UInt32[ArrayLike, "2"], offset: ArrayLike = 0
) -> PRNGKeyArray:
    """Return the key of the trial `first + offset`. The seed and `first` come from `words_of`."""
    seed = jax.random.wrap_key_data(jnp.asarray(seed_words), impl="threefry2x32")
    return subkey(seed, *trial_words(first_words, offset))


def client_uniforms(
    key: PRNGKeyArray, clients: int, dtype: Any, pair: int = 0
) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Return two uniform draws in (0, 1) for each client.

    A client's draws do not depend on how many clients there are, nor, beyond rounding, on `dtype`.
    For more draws from one key, count `pair` up.
    """

    def of_client(words: tuple[Array, Array], client: Array) -> tuple[Array, Array]:
        first, second = threefry(words, client + np.uint32(Purpose.CLIENT), jnp.uint32(pair))
        return uniform_of(first, dtype), uniform_of(second, dtype)

    def in_turn(words: tuple[Array, Array], clients: Array) -> tuple[Array, Array]:
        # A CPU's kernels have one result, so two real ones would run the cipher twice.
        pairs = jax.lax.map(lambda client: jax.lax.complex(*of_client(words, client)), clients)
        return pairs.real, pairs.imag

    def together(words: tuple[Array, Array], clients: Array) -> tuple[Array, Array]:
        # Zeros that XLA cannot see keep it from storing the key's schedule for each cell too.
        words, zeros = jax.lax.optimization_barrier((words, 0 * clients))
        return of_client((words[0] + zeros, words[1] + zeros), clients)

    numbers = jnp.arange(clients, dtype=jnp.uint32)
    return per_platform(_words(key), numbers, cpu=in_turn, accelerator=together)


def uniforms_by_number(
    key: PRNGKeyArray, numbers: Int[Array, "N"], dtype: Any
) -> Float[Array, "N"]:
    """Return a uniform draw in (0, 1) for each client, which depends on its number alone."""
    return uniform_of(_cipher(key)(numbers, 0)[0], dtype)


def client_choices(key: PRNGKeyArray, counts: Int[ArrayLike, "N"]) -> Int[Array, "N"]:
    """Return a uniform whole number below each client's count, exactly even among millions."""
    encrypt, sixteen = _cipher(key), np.uint32(16)

    def of_client(numbered: tuple[Array, Array]) -> Array:
        client, count = numbered
        bits, _ = encrypt(client + np.uint32(Purpose.CLIENT), 0)
        # The high word of bits × count, from halves, since 64-bit integers may be switched off.
        (a, b), (c, d) = ((word >> sixteen, word & np.uint32(0xFFFF)) for word in (bits, count))
        middle = a * d + (b * d >> sixteen)
        carried = (middle & np.uint32(0xFFFF)) + b * c >> sixteen
        return (a * c + (middle >> sixteen) + carried).astype(jnp.int32)

    counts = jnp.asarray(counts, jnp.uint32)
    numbered = jnp.arange(len(counts), dtype=jnp.uint32), counts
    return per_platform(
        numbered, cpu=functools.partial(jax.lax.map, of_client), accelerator=of_client
    )


def sample_noise(
    key: PRNGKeyArray, samples: Int[Array, "S"], pixels: int, dtype: Any
) -> Float[Array, "S pixels"]:
    """Return uniform draws in (−1, 1) for each pixel, which depend on the sample's index."""
    bits, _ = _cipher(key)(samples[:, None], jnp.arange(pixels)[None])
    # Otherwise a CPU would run the cipher again for the gradient.
    return materialise_on_cpu(2 * uniform_of(bits, dtype) - 1)


def uniform_of(bits: Array, dtype: Any) -> Array:
    """Return the number in (0, 1) that 32 random bits stand for."""
    # Small values keep all their bits, because deep fades decide the outage probability.
    uniform = (bits.astype(dtype) + 0.5) * 2.0**-32
    return jnp.minimum(uniform, 1 - jnp.finfo(dtype).epsneg)
