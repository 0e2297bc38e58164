"""The built-in models."""

import functools

import flax.linen as nn
from jaxtyping import Array

from jdtfl.numerics.images import convolve, max_pool
from jdtfl.numerics.layers import dense_product

_Dense = functools.partial(nn.Dense, dot_general=dense_product)


class MLP(nn.Module):
    classes: int
    hidden: int = 128

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = _Dense(self.hidden)(images.reshape(len(images), -1))
        return _Dense(self.classes)(nn.relu(features))


class CNN(nn.Module):
    """A 4 × 4 convolution of stride 2, max pooling, a second convolution, and a linear layer."""

    classes: int
    channels: tuple[int, int] = (32, 64)

    @nn.compact
    def __call__(self, images: Array) -> Array:
        features = nn.relu(max_pool(convolve(images, nn.Dense(self.channels[0]))))
        features = nn.relu(convolve(features, nn.Dense(self.channels[1])))
        return _Dense(self.classes)(features.reshape(len(features), -1))


MODELS = {"mlp": MLP, "cnn": CNN}
