"""A model with BatchNorm and dropout, in both of Flax's styles."""

from flax import linen, nnx

import jdtfl


class Linen(linen.Module):
    classes: int

    @linen.compact
    def __call__(self, images, train):
        x = linen.Dense(64)(images.reshape(len(images), -1))
        x = linen.relu(linen.BatchNorm(use_running_average=not train, momentum=0.9)(x))
        return linen.Dense(self.classes)(linen.Dropout(0.2, deterministic=not train)(x))


class Nnx(nnx.Module):
    def __init__(self, classes, rngs, pixels=28 * 28):
        self.hidden = nnx.Linear(pixels, 64, rngs=rngs)
        self.norm = nnx.BatchNorm(64, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.output = nnx.Linear(64, classes, rngs=rngs)

    def __call__(self, images):
        x = nnx.relu(self.norm(self.hidden(images.reshape(len(images), -1))))
        return self.output(self.dropout(x))


if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(model=Linen, rounds=5)).summary)  # or model=Nnx
