"""The Flax models and Optax optimisers."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from jdtfl.data.dataset import Dataset
from jdtfl.numerics.images import convolve, max_pool
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import Plugin, call, chosen, shaped


class MLP(nn.Module):
    classes: int
    hidden: int = 128

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = nn.Dense(self.hidden)(images.reshape(len(images), -1))
        return nn.Dense(self.classes)(nn.relu(features))


class CNN(nn.Module):
    """A 4 × 4 convolution of stride 2, max pooling, a second convolution, and a linear layer."""

    classes: int
    channels: tuple[int, int] = (32, 64)

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = nn.relu(max_pool(convolve(images, nn.Dense(self.channels[0]))))
        features = nn.relu(convolve(features, nn.Dense(self.channels[1])))
        return nn.Dense(self.classes)(features.reshape(len(features), -1))


MODELS = {"mlp": MLP, "cnn": CNN}
OPTIMISERS = {
    "sgd": optax.sgd,
    "momentum": lambda learning_rate: optax.sgd(learning_rate, momentum=0.9),
    "adam": optax.adam,
}


def is_own_model(settings: Settings) -> bool:
    return isinstance(settings.model, Plugin)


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


def initial_parameters(key: PRNGKeyArray, data: Dataset, settings: Settings, dtype: Any) -> Any:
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
