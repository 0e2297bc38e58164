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

_RELU_INIT = nn.initializers.he_normal()


class MLP(nn.Module):
    classes: int
    hidden: int = 128

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = nn.Dense(self.hidden, kernel_init=_RELU_INIT)(images.reshape(len(images), -1))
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


class CNN(nn.Module):
    """Two 4 × 4 convolutions of stride 2, then one hidden layer."""

    classes: int
    channels: tuple[int, ...] = (16, 32)
    hidden: int = 64

    @nn.compact
    def __call__(self, images: Array) -> Array:
        for channels in self.channels:
            windows = patches(images)
            flat = nn.Dense(channels, kernel_init=_RELU_INIT)(
                windows.reshape(-1, windows.shape[-1])
            )
            images = nn.relu(flat).reshape(*windows.shape[:3], channels)
        return MLP(self.classes, self.hidden)(images)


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
            f"{what} must have parameters and no other state, such as BatchNorm's; it has {', '.join(variables) or 'none'}"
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
