import numpy as np
import pytest

from jdtfl import load_data
from tests.helpers import sweep


def test_the_real_files(real_data):
    mnist, cifar = load_data("mnist", real_data), load_data("cifar10", real_data)
    assert (mnist.train_images.shape, mnist.train_labels[:5].tolist()) == (
        (60_000, 28, 28, 1),
        [5, 0, 4, 1, 9],
    )
    assert (cifar.test_images.shape, cifar.train_labels[:5].tolist()) == (
        (10_000, 32, 32, 3),
        [6, 9, 9, 4, 1],
    )
    np.testing.assert_allclose(cifar.pixel_mean, [0.491, 0.482, 0.447], atol=0.01)


@pytest.mark.long
def test_on_real_mnist_roni_holds_where_the_benchmark_falls(real_data, optimised):
    variants = {
        "proposed": {},
        "benchmark": {"weight_accuracy": 0.5, "weight_interaction": 0, "defence": "none"},
    }
    results = sweep(
        task="train",
        trials=2,
        data=real_data,
        set={"poisoners": 0.5, "rounds": 20},
        variants=variants,
    )
    proposed, benchmark = results["late_accuracy_mean"]
    assert proposed > 0.8
    assert benchmark < proposed - 0.15
