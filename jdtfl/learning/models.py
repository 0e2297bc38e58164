"""The built-in models."""

import flax.linen as nn
from jaxtyping import Array

from jdtfl.numerics.images import convolve, max_pool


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
