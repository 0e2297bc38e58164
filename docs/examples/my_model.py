"""A Flax model: softmax regression."""

import flax.linen as nn

import jdtfl


class Linear(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, images):
        return nn.Dense(self.classes)(images.reshape(len(images), -1))


if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(model=Linear, rounds=5)).summary)
