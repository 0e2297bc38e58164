"""Training and judging one model on samples that are named by their index.

Nothing is copied for a client: a loop of as many steps as it needs reads its batches from the
data set, and masks the padding of the last one.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Real, Scalar

from jdtfl.data.dataset import Dataset
from jdtfl.learning.models import is_own_model, model_of, optimiser_of
from jdtfl.numerics.convolutions import convolves, convolving_fast
from jdtfl.numerics.images import in_batches
from jdtfl.numerics.loops import Expected, gcd, in_epochs
from jdtfl.settings import Settings

# From places 0, 1, ... among a trainer's samples to their pixels, from 0 to 1, and labels.
Fetch = Callable[[Array], tuple[Array, Array]]

_STRIDE_CANDIDATES = 32


def pixels_of(images: Array, dtype: Any) -> Array:
    return images.astype(dtype) * (1 / 255 if images.dtype == jnp.uint8 else 1)


class Shuffle(NamedTuple):
    """The permutation i → (offset + stride·i) mod count, which needs no array of that length.

    The samples already stand in a random order, so this only has to vary the batches.
    """

    size: Scalar
    stride: Scalar
    offset: Scalar

    @classmethod
    def draw(cls, key: PRNGKeyArray, size: Array) -> "Shuffle":
        size = jnp.maximum(size, 1).astype(jnp.uint32)
        draws = jax.random.bits(key, (_STRIDE_CANDIDATES + 1,), jnp.uint32)
        # Short strides would fill a batch from one client of the twin's pool.
        strides = jnp.append(size // 8 + draws[1:] % (size - size // 4), jnp.uint32(1))
        return cls(size, strides[jnp.argmax(gcd(strides, size) == 1)], draws[0] % size)

    def __call__(self, places: Array) -> Array:
        # A byte of the place at a time, so that the product fits 32 bits.
        places, product = places.astype(jnp.uint32), jnp.uint32(0)
        for shift in (16, 8, 0):
            product = (product * 256 + self.stride * ((places >> shift) & 255)) % self.size
        return ((product + self.offset) % self.size).astype(jnp.int32)


def logits_of(
    parameters: Any, pixels: Float[Array, "S _ _ _"], data: Dataset, settings: Settings
) -> Float[Array, "S C"]:
    mean, std = (
        jnp.asarray(a, pixels.dtype)[None, None, None] for a in (data.pixel_mean, data.pixel_std)
    )
    model = model_of(settings, len(data.class_counts))

    def apply(parameters: Any, images: Array) -> Array:
        return jnp.asarray(model.apply({"params": parameters}, images))

    run = convolving_fast if is_own_model(settings) else operator.call
    return run(apply, parameters, (pixels - mean) * (1 / std))


def cross_entropy(logits: Float[Array, "S C"], labels: Int[Array, "S"]) -> Float[Array, "S"]:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels)


def batch_loss(
    parameters: Any,
    pixels: Float[Array, "S _ _ _"],
    labels: Int[Array, "S"],
    real: Bool[Array, "S"],
    data: Dataset,
    settings: Settings,
) -> Scalar:
    """The mean loss of the samples that are `real`, and not padding."""
    losses = cross_entropy(logits_of(parameters, pixels, data, settings), labels)
    return jnp.where(real, losses, 0).sum() / jnp.maximum(real.sum(dtype=losses.dtype), 1)


def fit(
    key: PRNGKeyArray,
    parameters: Any,
    fetch: Fetch,
    count: Scalar,
    expected: Expected,
    data: Dataset,
    settings: Settings,
) -> Any:
    """`local_epochs` passes of mini-batch descent over `count` samples, from a fresh optimiser."""
    optimiser, size = optimiser_of(settings), settings.batch_size

    def step(shuffle: Shuffle, batch: Array, state: Any) -> Any:
        places = batch * size + jnp.arange(size, dtype=jnp.int32)
        gradient = jax.grad(batch_loss)(
            state[0], *fetch(shuffle(places)), places < count, data, settings
        )
        update, memory = optimiser.update(gradient, state[1], state[0])
        return optax.apply_updates(state[0], update), memory

    return in_epochs(
        settings.local_epochs,
        lambda epoch: Shuffle.draw(jax.random.fold_in(key, epoch), count),
        step,
        (count + size - 1) // size,
        Expected(*(-(-samples // size) for samples in expected)),
        (parameters, optimiser.init(parameters)),
    )[0]


def predict(
    parameters: Any, images: Real[Array, "S _ _ _"], data: Dataset, settings: Settings
) -> Float[Array, "S C"]:
    """Logits for many images."""
    dtype = jax.tree.leaves(parameters)[0].dtype

    def logits(batch: Array) -> Array:
        return logits_of(parameters, pixels_of(batch, dtype), data, settings)

    if is_own_model(settings):
        model = model_of(settings, len(data.class_counts))
        return in_batches(
            logits,
            images,
            convolves(model.apply, {"params": parameters}, pixels_of(images[:2], dtype)),
        )
    return in_batches(logits, images, convolves=settings.resolved("model") == "cnn")
