"""A run's model on its data set: from pixels to logits."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Real

from jdtfl.data.dataset import Dataset
from jdtfl.learning.models import MODELS
from jdtfl.learning.modules import PARAMETERS, Output, Pure, Variables, pure_functions
from jdtfl.numerics.images import in_batches
from jdtfl.numerics.layers import convolves, with_fast_layers
from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import Plugin, chosen, explained, observe, shaped


def pixels_of(images: Array, dtype: Any) -> Array:
    return images.astype(dtype) * (1 / 255 if images.dtype == jnp.uint8 else 1)


def value_count(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


class Network(NamedTuple):
    model: Any  # the setting's value
    pure: Pure
    input_shape: tuple[int, ...]  # of one sample, as the model takes it
    data: Dataset
    dtype: Any

    @property
    def is_own(self) -> bool:
        return isinstance(self.model, Plugin)

    def _apply(self, variables: Variables, inputs: Array, key: Any) -> Output:
        what, count = f"model {self.model}", len(inputs)
        inputs = inputs.reshape(count, *self.input_shape)
        with explained(f"{what}, on inputs of shape {inputs.shape},"):
            logits, statistics, losses = self.pure.apply(variables, inputs, key)
        shape = count, len(self.data.class_counts)
        logits = shaped(f"the logits of {what} for {count} samples", logits, shape, self.dtype)
        statistics = jax.tree.map(lambda values: values.astype(self.dtype), statistics)
        losses = [jnp.asarray(loss, self.dtype) for loss in losses]
        for loss in losses:
            if loss.size != 1 and loss.shape not in ((count,), (count, 1)):
                raise InputError(
                    f"{what} sows a loss of shape {loss.shape}. Sow one number, or one for each of "
                    f"the {count} samples"
                )
        return Output(logits, statistics, [loss.ravel() for loss in losses])

    def first_variables(self, key: PRNGKeyArray) -> Variables:
        inputs = jnp.zeros((2, *self.input_shape), self.dtype)
        with explained(f"model {self.model}, on inputs of shape {inputs.shape},"):
            variables = self.pure.init(key, inputs)
        if PARAMETERS not in variables:
            raise InputError(f"model {self.model} has no parameters to train")
        variables = jax.tree.map(
            lambda a: a.astype(self.dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a,
            jax.tree.map(jnp.asarray, variables),
        )
        self._apply(variables, inputs, None)
        if self.is_own:
            observe("model", self._all_uses, key=key, variables=variables, inputs=inputs)
        return variables

    def _all_uses(self, key: Array, variables: Variables, inputs: Array) -> Any:
        """Return what a run takes from the model: its start, its gradient and its predictions."""

        def trained(parameters: Any) -> tuple[Array, Output]:
            output = self._apply({**variables, PARAMETERS: parameters}, inputs, key)
            logits, _, losses = output
            return sum((loss.sum() for loss in losses), logits.sum()), output

        gradient = jax.grad(trained, has_aux=True)(variables[PARAMETERS])
        return self.pure.init(key, inputs), gradient, self._apply(variables, inputs, None)

    def apply(
        self, variables: Variables, pixels: Float[Array, "S _ _ _"], key: PRNGKeyArray | None = None
    ) -> Output:
        """With a key the model is in training mode."""
        scaling = self.data.pixel_mean, self.data.pixel_std
        mean, std = (jnp.asarray(a, pixels.dtype)[None, None, None] for a in scaling)
        run = with_fast_layers if self.is_own else operator.call
        return run(self._apply, variables, (pixels - mean) * (1 / std), key)

    def predict(self, variables: Variables, images: Real[Array, "S _ _ _"]) -> Float[Array, "S C"]:
        """Logits for many images."""
        has_convolutions = self.model == "cnn"
        if self.is_own:
            some = pixels_of(images[:2], self.dtype)
            has_convolutions = convolves(self._apply, variables, some, None)
        return in_batches(
            lambda batch: self.apply(variables, pixels_of(batch, self.dtype)).logits,
            images,
            has_convolutions,
        )


def _works(network: Network) -> bool:
    try:
        jax.eval_shape(network.first_variables, jax.random.key(0))
    except InputError:
        return False
    return True


def network_of(settings: Settings, data: Dataset, dtype: Any) -> Network:
    """A user's model gets feature vectors as (batch, features), unless it takes only images."""
    model, shape = settings.resolved("model"), data.train_images.shape[1:]
    pure = pure_functions(f"model {model}", chosen(model, MODELS), len(data.class_counts))
    as_images = Network(model, pure, shape, data, dtype)
    if not as_images.is_own or shape[1:] != (1, 1):
        return as_images
    as_vectors = as_images._replace(input_shape=shape[:1])
    return as_vectors if _works(as_vectors) or not _works(as_images) else as_images
