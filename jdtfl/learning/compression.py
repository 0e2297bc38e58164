"""Compressors: each returns what the server receives of every upload, and its size in bits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jdtfl.learning.uploads import Uploads
from jdtfl.numerics.ranking import among_largest
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import checked_array
from jdtfl.settings.stateful import Memory
from jdtfl.settings.tracked_settings import call_part

# An uncompressed entry is sent with this many bits, whatever precision the simulation has.
FLOAT_BITS = 32

Compressed = tuple[Float[Array, "N P"], Float[Array, "N"] | Scalar]


def top_k(key: PRNGKeyArray, uploads: Uploads, settings: Settings) -> Compressed:
    """Send the round(`kept_share`·P) largest entries, each with an index of ⌈log₂ P⌉ bits."""
    updates, length = uploads.updates, uploads.updates.shape[1]
    kept = jnp.clip(jnp.round(settings.kept_share * length), 1, length).astype(updates.dtype)
    sent = jax.vmap(among_largest, (0, None))(jnp.abs(updates), kept.astype(jnp.int32))
    return jnp.where(sent, updates, 0), kept * (FLOAT_BITS + (length - 1).bit_length())


def quantise(key: PRNGKeyArray, uploads: Uploads, settings: Settings) -> Compressed:
    """Round stochastically, without bias, to 2^b − 1 even levels from −max|x| to max|x|.

    b is `quantiser_bits`, and max|x| is sent too.
    """
    updates, dtype = uploads.updates, uploads.updates.dtype
    bits = jnp.asarray(settings.quantiser_bits, dtype)
    steps = jnp.round(jnp.exp2(bits - 1)) - 1
    step = jnp.abs(updates).max(1, keepdims=True) / steps
    exact = updates / jnp.where(step > 0, step, 1)

    def draw(client: Scalar) -> Float[Array, "P"]:
        return jax.random.uniform(jax.random.fold_in(key, client), updates.shape[1:], jnp.float32)

    below = jnp.floor(exact)
    rounded = below + (jax.vmap(draw)(uploads.clients).astype(dtype) < exact - below).astype(dtype)
    return jnp.clip(rounded, -steps, steps) * step, bits * updates.shape[1] + FLOAT_BITS


# Under "none", a round skips compression altogether.
COMPRESSORS = {"top_k": top_k, "quantise": quantise}


def compress(
    key: PRNGKeyArray, uploads: Uploads, settings: Settings, memory: Memory | None = None
) -> Compressed:
    """Call the compressor that `settings.compressor` chooses, and check what it returns.

    Returns:
        The (N, P) updates as the server receives them, and their bits: one number, or one for each.
    """
    what, updates = f"compressor {settings.compressor}", uploads.updates
    answer = call_part("compressor", COMPRESSORS, settings, memory, key=key, uploads=uploads)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise InputError(f"{what} must return (received, bits)")
    received, bits = answer
    bits = jnp.asarray(float(bits)) if isinstance(bits, int | float) else bits
    bits_shape = updates.shape[:1] if getattr(bits, "ndim", 1) else ()
    return (
        checked_array(
            f"what the server receives from {what}", received, updates.shape, updates.dtype
        ),
        checked_array(f"the bits of {what}", bits, bits_shape, updates.dtype),
    )
