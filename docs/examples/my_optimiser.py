"""An Optax optimiser: SGD with clipped gradients."""

import optax

import jdtfl


def clipped_sgd(learning_rate):
    return optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(learning_rate))


if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(optimiser=clipped_sgd, rounds=5)).summary)
