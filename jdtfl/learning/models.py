"""The Flax models and Optax optimisers."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jdtfl.data.dataset import Dataset
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import call, chosen, shaped


class MLP(nn.Module):
    classes: int
    hidden: int = 128

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = nn.Dense(self.hidden)(images.reshape(len(images), -1))
        return nn.Dense(self.classes)(nn.relu(features))


def patches(images: Array) -> Array:
    """The 4 × 4 patches at stride 2, with one pixel of padding, as (batch, rows, columns, 16·c).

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


def _convolve(images: Array, layer: nn.Dense) -> Array:
    windows = patches(images)
    return layer(windows.reshape(-1, windows.shape[-1])).reshape(*windows.shape[:3], -1)


def _max_pool(images: Array) -> Array:
    """Over 2 × 2 pixels. By reshaping, since the gradient of a windowed reduction is slow."""
    batch, height, width, channels = images.shape
    images = jnp.pad(
        images, ((0, 0), (0, height % 2), (0, width % 2), (0, 0)), constant_values=-jnp.inf
    )
    blocks = images.reshape(batch, -(-height // 2), 2, -(-width // 2), 2, channels)
    return blocks.max((2, 4))


class CNN(nn.Module):
    """A 4 × 4 convolution of stride 2, max pooling, a second convolution, and a linear layer."""

    classes: int
    channels: tuple[int, int] = (32, 64)

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = nn.relu(_max_pool(_convolve(images, nn.Dense(self.channels[0]))))
        features = nn.relu(_convolve(features, nn.Dense(self.channels[1])))
        return nn.Dense(self.classes)(features.reshape(len(features), -1))


MODELS = {"mlp": MLP, "cnn": CNN}
OPTIMISERS = {
    "sgd": optax.sgd,
    "momentum": lambda learning_rate: optax.sgd(learning_rate, momentum=0.9),
    "adam": optax.adam,
}


def model_of(settings: Settings, classes: int) -> nn.Module:
    value = settings.resolved("model")
    model = chosen(value, MODELS)
    if not isinstance(model, nn.Module):
        model = call(f"model {value}", model, classes=classes)
    if not isinstance(model, nn.Module):
        raise InputError(
            f"model {value} must be a flax.linen.Module, or make one from the number of classes"
        )
    return model


def initial_parameters(key: Array, data: Dataset, settings: Settings, dtype: Any) -> Any:
    what, classes = f"model {settings.resolved('model')}", len(data.class_counts)
    model, images = model_of(settings, classes), jnp.zeros((2, *data.train_images.shape[1:]), dtype)
    variables = call(what, model.init, key=key, images=images)
    if set(variables) != {"params"}:
        raise InputError(
            f"{what} must have parameters and no other state, such as BatchNorm's; it has "
            f"{', '.join(variables) or 'none'}"
        )
    logits = call(what, model.apply, variables=variables, images=images)
    shaped(f"the logits of {what} for 2 images", logits, (2, classes), dtype)
    return jax.tree.map(lambda array: array.astype(dtype), variables["params"])


def optimiser_of(settings: Settings) -> optax.GradientTransformation:
    what, optimiser = f"optimiser {settings.optimiser}", chosen(settings.optimiser, OPTIMISERS)
    if callable(optimiser):
        optimiser = call(what, optimiser, learning_rate=settings.learning_rate)
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(f"{what} must be an Optax optimiser, or make one from the learning rate")
    return optimiser
