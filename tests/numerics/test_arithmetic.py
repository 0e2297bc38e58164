import jax
import jax.extend.random
import numpy as np
import pytest

from jdtfl.numerics import elementary
from jdtfl.numerics.images import patches


def test_log1p_is_accurate_under_jit():
    x = np.concatenate([np.geomspace(1e-12, 1e12, 500), -np.geomspace(1e-12, 0.999, 500)]).astype(
        np.float32
    )
    np.testing.assert_allclose(jax.jit(elementary.log1p)(x), np.log1p(x.astype(float)), rtol=5e-7)


@pytest.mark.parametrize("shape", [(2, 8, 6, 3), (1, 7, 5, 1)])
def test_patches_and_a_matmul_are_a_convolution(shape):
    rng = np.random.default_rng(0)
    images, kernel = (
        rng.normal(size=shape).astype("f"),
        rng.normal(size=(4, 4, shape[3], 5)).astype("f"),
    )
    padding = [(1, 1 + size % 2) for size in shape[1:3]]
    expected = jax.lax.conv_general_dilated(
        images, kernel, (2, 2), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )
    np.testing.assert_allclose(
        np.asarray(patches(images)) @ kernel.reshape(-1, 5), expected, atol=1e-4
    )
