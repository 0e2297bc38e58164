"""The neural network of a run: the built-in models, and any model's way from pixels to logits."""

import functools
import operator
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Real

from jdtfl.learning.modules import PARAMETERS, ModelOutput, PureModule, Variables, pure_functions
from jdtfl.learning.partition import DataArrays
from jdtfl.numerics.images import convolve, map_in_batches, max_pool
from jdtfl.numerics.layers import convolves, dense_product, with_fast_layers
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import (
    Plugin,
    add_fingerprint,
    checked_array,
    explaining_errors,
    resolve_part,
)

_Dense = functools.partial(nn.Dense, dot_general=dense_product)


class MLP(nn.Module):
    """A multilayer perceptron with one hidden layer."""

    classes: int
    hidden: int = 128

    @nn.compact
    def __call__(self, images: Array) -> Array:
        """Return the logits of a batch of images."""
        features = _Dense(self.hidden)(images.reshape(len(images), -1))
        return _Dense(self.classes)(nn.relu(features))


class CNN(nn.Module):
    """A 4 × 4 convolution of stride 2, max pooling, a second convolution, and a linear layer."""

    classes: int
    channels: tuple[int, int] = (32, 64)

    @nn.compact
    def __call__(self, images: Array) -> Array:
        """Return the logits of a batch of images."""
        features = nn.relu(max_pool(convolve(images, nn.Dense(self.channels[0]))))
        features = nn.relu(convolve(features, nn.Dense(self.channels[1])))
        return _Dense(self.classes)(features.reshape(len(features), -1))


MODELS = {"mlp": MLP, "cnn": CNN}


def to_unit_range(images: Array, dtype: Any) -> Array:
    """Return images as floats of this type. Bytes are scaled to the range from 0 to 1."""
    return images.astype(dtype) * (1 / 255 if images.dtype == jnp.uint8 else 1)


def value_count(tree: Any) -> int:
    """Return the number of entries in all arrays of a pytree."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


class Network(NamedTuple):
    """A model together with its data set.

    Attributes:
        model: The value of the setting `model`.
        pure: The model's pure functions.
        input_shape: The shape of one sample, as the model takes it.
        data: The data set.
        dtype: The floating-point type to compute in.
    """

    model: Any
    pure: PureModule
    input_shape: tuple[int, ...]
    data: DataArrays
    dtype: Any

    @property
    def is_user_model(self) -> bool:
        """Whether the model is a user's own."""
        return isinstance(self.model, Plugin)

    def _apply(self, variables: Variables, inputs: Array, key: Any) -> ModelOutput:
        what, count = f"model {self.model}", len(inputs)
        inputs = inputs.reshape(count, *self.input_shape)
        with explaining_errors(f"{what}, on inputs of shape {inputs.shape},"):
            logits, statistics, losses = self.pure.apply(variables, inputs, key)
        shape = count, len(self.data.class_counts)
        logits = checked_array(
            f"the logits of {what} for {count} samples", logits, shape, self.dtype
        )
        statistics = jax.tree.map(lambda values: values.astype(self.dtype), statistics)
        losses = [jnp.asarray(loss, self.dtype) for loss in losses]
        for loss in losses:
            if loss.size != 1 and loss.shape not in ((count,), (count, 1)):
                raise InputError(
                    f"{what} sows a loss of shape {loss.shape}. Sow one number, or one for each of "
                    f"the {count} samples"
                )
        return ModelOutput(logits, statistics, [loss.ravel() for loss in losses])

    def first_variables(self, key: PRNGKeyArray) -> Variables:
        """Initialise the model, and check that it runs on the data."""
        inputs = jnp.zeros((2, *self.input_shape), self.dtype)
        with explaining_errors(f"model {self.model}, on inputs of shape {inputs.shape},"):
            variables = self.pure.init(key, inputs)
        if PARAMETERS not in variables:
            raise InputError(f"model {self.model} has no parameters to train")
        variables = jax.tree.map(
            lambda a: a.astype(self.dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a,
            jax.tree.map(jnp.asarray, variables),
        )
        self._apply(variables, inputs, None)
        if self.is_user_model:
            add_fingerprint(
                "model", self._init_gradient_and_logits, key=key, variables=variables, inputs=inputs
            )
        return variables

    def _init_gradient_and_logits(self, key: Array, variables: Variables, inputs: Array) -> Any:
        """Return all that a run takes from the model, which makes its fingerprint."""

        def trained(parameters: Any) -> tuple[Array, ModelOutput]:
            output = self._apply({**variables, PARAMETERS: parameters}, inputs, key)
            logits, _, losses = output
            return sum((loss.sum() for loss in losses), logits.sum()), output

        gradient = jax.grad(trained, has_aux=True)(variables[PARAMETERS])
        return self.pure.init(key, inputs), gradient, self._apply(variables, inputs, None)

    def apply(
        self, variables: Variables, pixels: Float[Array, "S _ _ _"], key: PRNGKeyArray | None = None
    ) -> ModelOutput:
        """Standardise pixels and apply the model, which is in training mode if it gets a key."""
        scaling = self.data.pixel_mean, self.data.pixel_std
        mean, std = (jnp.asarray(a, pixels.dtype)[None, None, None] for a in scaling)
        run = with_fast_layers if self.is_user_model else operator.call
        return run(self._apply, variables, (pixels - mean) * (1 / std), key)

    def predict(self, variables: Variables, images: Real[Array, "S _ _ _"]) -> Float[Array, "S C"]:
        """Return the logits of any number of images, computed in batches."""
        has_convolutions = self.model == "cnn"
        if self.is_user_model:
            two_images = to_unit_range(images[:2], self.dtype)
            has_convolutions = convolves(self._apply, variables, two_images, None)
        return map_in_batches(
            lambda batch: self.apply(variables, to_unit_range(batch, self.dtype)).logits,
            images,
            has_convolutions,
        )


def _works(network: Network) -> bool:
    try:
        jax.eval_shape(network.first_variables, jax.random.key(0))
    except InputError:
        return False
    return True


def make_network(settings: Settings, data: DataArrays, dtype: Any) -> Network:
    """Return the network that `settings.model` chooses, for this data set.

    A user's model gets feature vectors as (batch, features), unless it takes only images.
    """
    model, shape = settings.resolved("model"), data.train_images.shape[1:]
    pure = pure_functions(f"model {model}", resolve_part(model, MODELS), len(data.class_counts))
    as_images = Network(model, pure, shape, data, dtype)
    if not as_images.is_user_model or shape[1:] != (1, 1):
        return as_images
    as_vectors = as_images._replace(input_shape=shape[:1])
    return as_vectors if _works(as_vectors) or not _works(as_images) else as_images
