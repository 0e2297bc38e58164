"""A model's convolutions, pooling and dense layers give what XLA's own do, with their gradients."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jdtfl
from jdtfl.learning.network import make_network
from jdtfl.numerics import layers as fast_layers
from jdtfl.numerics.layers import dense_product, with_fast_layers
from jdtfl.numerics.platforms import force_path
from tests.helpers import toy_data

RANDOM = np.random.default_rng(0)


def normal(*shape):
    return RANDOM.normal(size=shape).astype(np.float32)


def assert_same(function, *arguments, rewritten=True):
    def with_slopes(function, *arguments):
        found, pull_back = jax.vjp(function, *arguments)
        return found, pull_back(jnp.cos(jnp.arange(found.size, dtype=float)).reshape(found.shape))

    def fast(*arguments):
        return with_slopes(lambda *own: with_fast_layers(function, *own), *arguments)

    lowered = jax.jit(fast).lower(*arguments)
    assert ("stablehlo.convolution" not in lowered.as_text()) == rewritten
    expected = jax.jit(with_slopes, static_argnums=0)(function, *arguments)
    for one, other in zip(
        *map(jax.tree.leaves, (lowered.compile()(*arguments), expected)), strict=True
    ):
        np.testing.assert_allclose(one, other, atol=2e-4)


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


@settings(max_examples=12)
@given(
    pairs(1, 3),
    pairs(1, 3),
    st.tuples(pairs(-1, 3), pairs(-1, 3)),
    pairs(1, 2),
    pairs(1, 2),
    st.integers(1, 3),
    st.sampled_from([1, 4, 24]),
)
def test_any_stride_padding_dilation_and_groups(
    size, strides, padding, spread, dilation, groups, outputs
):
    def convolved(images, kernel):
        return jax.lax.conv_general_dilated(
            images, kernel, strides, padding, spread, dilation, feature_group_count=groups
        )

    assert_same(convolved, normal(2, 2 * groups, 7, 8), normal(outputs * groups, 2, *size))


def pooled(x):
    x = nn.max_pool(nn.Conv(3, (3, 3))(x), (2, 3), (2, 3))
    return nn.max_pool(nn.avg_pool(x, (2, 1), (2, 1)), (2, 2), padding="SAME")


@pytest.mark.parametrize(
    ("layers", "shape", "rewritten"),
    [
        (pooled, (11, 10, 2), True),
        (lambda x: nn.ConvTranspose(3, (3, 2), (2, 2))(x), (4, 5, 2), True),
        (lambda x: nn.Conv(5, 3, 2, padding="CIRCULAR")(x), (9, 2), True),
        (lambda x: nn.Conv(2, (2, 2, 2))(x), (3, 3, 3, 1), False),
    ],
    ids=["pooling", "transposed", "one axis", "three axes"],
)
def test_flax_layers(layers, shape, rewritten):
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            return layers(x)

    images = normal(2, *shape)
    weights = jax.tree.map(
        lambda a: normal(*a.shape), jax.eval_shape(Model().init, jax.random.key(0), images)
    )
    assert_same(Model().apply, weights, images, rewritten=rewritten)


def test_a_flat_background_gives_the_weights_the_same_gradient():
    """All four pixels of a window tie there."""

    def convolved(kernel):
        images = jnp.ones((1, 5, 5, 1))
        found = jax.lax.conv_general_dilated(
            images, kernel, (1, 1), "VALID", None, None, ("NHWC", "HWIO", "NHWC")
        )
        return nn.max_pool(found, (2, 2), (2, 2))

    assert_same(convolved, normal(2, 2, 1, 3))


class Own(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, images):
        return nn.Dense(self.classes)(nn.Conv(4, (3, 3))(images).reshape(len(images), -1))


@pytest.mark.parametrize(("path", "kept"), [("cpu", False), ("gpu", True)])
def test_only_an_accelerator_trains_a_users_model_with_its_own_convolutions(path, kept):
    own, data = jdtfl.Settings(model=Own), jdtfl.load_data("custom", toy_data())
    network, pixels = make_network(own, data, jnp.float32), np.float32(data.train_images[:4])
    weights = jax.eval_shape(network.first_variables, jax.random.key(0))
    with force_path(path):
        lowered = jax.jit(jax.grad(lambda w: network.apply(w, pixels)[0].sum())).lower(weights)
    assert ("stablehlo.convolution" in lowered.as_text()) == kept


def test_a_convolution_with_an_unknown_option_stays_xlas_own(monkeypatch):
    def convolved(images, kernel):
        return jax.checkpoint(lambda: jax.lax.conv(images, kernel, (1, 1), "SAME"))()

    arrays = normal(1, 2, 4, 4), normal(3, 2, 2, 2)
    assert_same(convolved, *arrays)
    monkeypatch.setattr(fast_layers, "_KNOWN_OPTIONS", fast_layers._KNOWN_OPTIONS - {"padding"})
    assert_same(convolved, *arrays, rewritten=False)


@pytest.mark.parametrize(
    "product", [dense_product, lambda *both: with_fast_layers(jnp.dot, *both)], ids=["ours", "own"]
)
@pytest.mark.parametrize(("rows", "products"), [(1, 2), (16, 2), (17, 3)])
def test_a_dense_layer_has_numpys_derivatives(default_flags, product, rows, products):
    inputs, weights, pull = normal(rows, 7), normal(7, 5), normal(rows, 5)

    def with_gradients(*both):
        found, pull_back = jax.vjp(product, *both)
        return found, *pull_back(pull)

    lowered = jax.jit(with_gradients).lower(inputs, weights)
    assert lowered.as_text().count("stablehlo.dot_general") == products
    expected = inputs @ weights, pull @ weights.T, inputs.T @ pull
    for found, wanted in zip(lowered.compile()(inputs, weights), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    slope = jax.jit(lambda *both: jax.jvp(product, both, both)[1])(inputs, weights)
    np.testing.assert_allclose(slope, 2 * expected[0], atol=1e-5)
