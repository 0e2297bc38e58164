"""Gathering, convolving and pooling images, in forms that a CPU is fast at."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdtfl.numerics.fusion import materialise
from jdtfl.numerics.platforms import per_platform

Pair = tuple[int, int]  # Down and across.

_BATCH = 250
# The patches of more images than this fall out of a CPU's cache.
_CONVOLVED_BATCH_ON_CPU = 16


def flat_rows(images: Array, index: Array) -> Array:
    """Return `images[index]` with each image as one row, since XLA gathers rows as plain copies."""
    return images.reshape(len(images), -1)[index]


def patches(
    images: Float[Array, "S _ _ _"],
    size: Pair = (4, 4),
    strides: Pair = (2, 2),
    padding: Any = None,
) -> Float[Array, "S _ _ _"]:
    """Return the pixels of each window as a row (im2col), on which a dense layer is a convolution.

    The pixels of one stride are first folded into channels. That avoids strided slices, whose
    gradient is slow.

    Args:
        images: The images, as (samples, height, width, channels).
        size: The window's height and width.
        strides: The steps between windows, down and across.
        padding: The pixels to add before and after, on each of the two axes. The default is one
            pixel on each side, and another to make an odd length even.
    """
    padding = padding or [(1, 1 + length % 2) for length in images.shape[1:3]]
    counts, pads = [], []
    for length, window, stride, (low, high) in zip(
        images.shape[1:3], size, strides, padding, strict=True
    ):
        counts.append((low + length + high - window) // stride + 1)
        pads.append((low, (counts[-1] + (window - 1) // stride) * stride - low - length, 0))
    padded = jax.lax.pad(images, jnp.zeros((), images.dtype), [(0, 0, 0), *pads, (0, 0, 0)])
    (rows, columns), (down, across), channels = counts, strides, images.shape[3]
    folded = padded.reshape(len(images), -1, down, padded.shape[2] // across, across * channels)
    return jnp.concatenate(
        [
            folded[
                :,
                row // down : row // down + rows,
                row % down,
                column // across : column // across + columns,
                : min(size[1] - column, across) * channels,
            ]
            for row in range(size[0])
            for column in range(0, size[1], across)
        ],
        axis=-1,
    )


def convolve(images: Array, layer: Callable[[Array], Array]) -> Array:
    """Return the 4 × 4 convolution of stride 2 whose weights are those of a dense `layer`."""
    windows = patches(images)
    return layer(windows.reshape(-1, windows.shape[-1])).reshape(*windows.shape[:3], -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def block_maximum(blocks: Array, axes: tuple[int, ...]) -> Array:
    """Return `blocks.max(axes)` over a few values, with a gradient that a CPU vectorises."""
    return blocks.max(axes)


@block_maximum.defjvp
def _shared_among_ties(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (blocks,), parts = primals, list(primals)
    for axis in sorted(axes, reverse=True):
        places = range(blocks.shape[axis])
        parts = [jax.lax.index_in_dim(part, at, axis, False) for part in parts for at in places]
    maximum = materialise(functools.reduce(jnp.maximum, parts))
    ties = sum((part == maximum).astype(maximum.dtype) for part in parts)
    return maximum, jnp.where(blocks == jnp.expand_dims(maximum, axes), tangents[0], 0).sum(
        axes
    ) / ties


def max_pool(images: Array) -> Array:
    """Return the maxima of 2 × 2 pixels.

    It reshapes, since a windowed reduction's gradient is slow.
    """
    batch, height, width, channels = images.shape
    images = jnp.pad(
        images, ((0, 0), (0, height % 2), (0, width % 2), (0, 0)), constant_values=-jnp.inf
    )
    blocks = images.reshape(batch, -(-height // 2), 2, -(-width // 2), 2, channels)
    return per_platform(
        blocks, cpu=lambda b: block_maximum(b, (2, 4)), accelerator=lambda b: b.max((2, 4))
    )


def map_in_batches(function: Callable[[Array], Array], images: Array, convolves: bool) -> Array:
    """Return the rows that `function` gives for all images, in batches that stay in the cache."""

    def of_size(max_size: int) -> Array:
        size = min(max_size, len(images))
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
    return per_platform(
        cpu=lambda: of_size(_CONVOLVED_BATCH_ON_CPU), accelerator=lambda: of_size(_BATCH)
    )
