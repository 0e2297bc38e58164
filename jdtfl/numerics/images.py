"""Gathering, convolving and pooling images, and going through many of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_BATCH = 250
# The patches of more images than this fall out of a CPU's cache.
_CONVOLVED_BATCH_ON_CPU = 16


def flat_rows(images: Array, index: Array) -> Array:
    """`images[index]` with each image as one row, since XLA gathers rows as plain copies."""
    return images.reshape(len(images), -1)[index]


def patches(images: Float[Array, "S _ _ channels"]) -> Float[Array, "S _ _ 16*channels"]:
    """The 4 × 4 patches at stride 2, with one pixel of padding.

    A dense layer on these is a convolution. `lax.conv` inside a loop is many times slower on a
    CPU. Folding 2 × 2 pixels into channels first avoids strided slices, whose gradient is slow too.
    """
    batch, height, width, channels = images.shape
    padded = jnp.pad(images, ((0, 0), (1, 1 + height % 2), (1, 1 + width % 2), (0, 0)))
    rows, columns = padded.shape[1] // 2, padded.shape[2] // 2
    pairs = padded.reshape(batch, rows, 2, columns, 2 * channels)
    return jnp.concatenate(
        [
            pairs[:, row // 2 : rows - 1 + row // 2, row % 2, column : columns - 1 + column]
            for row in range(4)
            for column in range(2)
        ],
        axis=-1,
    )


def convolve(images: Array, layer: Callable[[Array], Array]) -> Array:
    windows = patches(images)
    return layer(windows.reshape(-1, windows.shape[-1])).reshape(*windows.shape[:3], -1)


def max_pool(images: Array) -> Array:
    """Over 2 × 2 pixels. By reshaping, since the gradient of a windowed reduction is slow."""
    batch, height, width, channels = images.shape
    images = jnp.pad(
        images, ((0, 0), (0, height % 2), (0, width % 2), (0, 0)), constant_values=-jnp.inf
    )
    blocks = images.reshape(batch, -(-height // 2), 2, -(-width // 2), 2, channels)
    return blocks.max((2, 4))


def in_batches(function: Callable[[Array], Array], images: Array, convolves: bool) -> Array:
    """A row of `function` for each image, in batches that stay in the cache."""

    def of_size(most: int) -> Array:
        size = min(most, len(images))
        # The last batch moves back to end with the images, and so repeats a few.
        rows = jax.lax.map(
            lambda start: function(jax.lax.dynamic_slice_in_dim(images, start, size)),
            jnp.arange(0, len(images), size),
        )
        return jnp.concatenate(
            [rows[:-1].reshape(-1, rows.shape[-1]), rows[-1, -len(images) % size :]]
        )

    if not convolves:
        return of_size(_BATCH)
    return jax.lax.platform_dependent(
        cpu=lambda: of_size(_CONVOLVED_BATCH_ON_CPU), default=lambda: of_size(_BATCH)
    )
