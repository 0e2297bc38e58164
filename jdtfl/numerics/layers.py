"""A model's convolutions, pooling and dense layers, in the forms that a CPU is fast at.

XLA's own gradient of a convolution takes 5 to 30 times as long as patches and a matrix product.
Such steps are replaced in a user's model's trace, so it does not matter which library the model is
written with. Every other step stays as it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jdtfl.numerics.images import block_maximum, patches
from jdtfl.numerics.jaxprs import Equation, equations
from jdtfl.numerics.platforms import per_platform

# A matrix product with fewer columns leaves most lanes of a vector unused.
_MIN_COLUMNS = 24
# Beyond these sizes, XLA's own layer takes less time to compile, or far less memory.
_MAX_WINDOW, _MAX_PATCH_VALUES = 15, 2**28
_MAX_POOLED, _MAX_SMALL_BATCH = 16, 16
_KNOWN_OPTIONS = frozenset(
    {"window_strides", "padding", "lhs_dilation", "rhs_dilation", "dimension_numbers", "precision"}
    | {"feature_group_count", "batch_group_count", "preferred_element_type"}
    | {"window_dimensions", "base_dilation", "window_dilation"}
)
_ROWS_BY_COLUMNS = (((1,), (0,)), ((), ()))


@jax.custom_jvp
def _small_batch_product(inputs: Array, weights: Array) -> Array:
    """Return `inputs @ weights`, whose gradient in the weights is a sum of outer products.

    XLA fuses that with the optimiser's step, which saves a quarter of a round's time.
    """
    return inputs @ weights


_small_batch_product.defjvps(
    lambda step, _, __, weights: step @ weights,
    lambda step, _, inputs, __: jnp.stack([(row[:, None] * step).sum(0) for row in inputs]),
)


def _is_small_batch(inputs: Any, weights: Any) -> bool:
    return (
        inputs.ndim == weights.ndim == 2
        and 0 < inputs.shape[0] <= _MAX_SMALL_BATCH
        and inputs.dtype == weights.dtype == jnp.float32
    )


def dense_product(inputs: Array, weights: Array, *_: Any, **__: Any) -> Array:
    """Return `inputs @ weights`, as the `dot_general` of a built-in dense layer."""
    if not _is_small_batch(inputs, weights):
        return inputs @ weights
    return per_platform(inputs, weights, cpu=_small_batch_product, accelerator=jnp.matmul)


def _is_dense_layer(product: Equation) -> bool:
    return (
        product.params["dimension_numbers"] == _ROWS_BY_COLUMNS
        and _is_small_batch(*(atom.aval for atom in product.invars))
        and product.outvars[0].aval.dtype == jnp.float32
    )


def _convolve_by_matmul(images: Array, kernel: Array, strides: Any, padding: Any) -> Array:
    """Return a 2-D convolution as one matrix product.

    Where the output channels are few, a row of the product holds several neighbouring pixels.
    """
    height, width, _, channels = kernel.shape
    columns = (images.shape[2] + sum(padding[1]) - width) // strides[1] + 1
    together = min(-(-_MIN_COLUMNS // channels), columns)
    step, surplus = strides[1], -columns % together
    shifts = (
        ((0, 0), (n * step, (together - 1 - n) * step), (0, 0), (0, 0)) for n in range(together)
    )
    wide = jnp.concatenate([jnp.pad(kernel, shift) for shift in shifts], axis=-1)
    padding = padding[0], (padding[1][0], padding[1][1] + surplus * step)
    windows = patches(images, (height, wide.shape[1]), (strides[0], together * step), padding)
    found = windows.reshape(-1, windows.shape[-1]) @ wide.reshape(-1, wide.shape[-1])
    return found.reshape(*windows.shape[:2], -1, channels)[:, :, :columns]


def _dilated(array: Array, dilations: tuple[int, ...]) -> Array:
    return jax.lax.pad(array, jnp.zeros((), array.dtype), [(0, 0, d - 1) for d in dilations])


def _convolution(options: dict[str, Any], images: Array, kernel: Array) -> Array:
    """Return what `lax.conv_general_dilated` does with these `options`."""
    (batch, features, *axes), (outputs, inputs, *taps), result_axes = options["dimension_numbers"]
    images, kernel = (
        images.transpose(batch, *axes, features),
        kernel.transpose(*taps, inputs, outputs),
    )
    images = _dilated(images, (1, *options["lhs_dilation"], 1))
    kernel = _dilated(kernel, (*options["rhs_dilation"], 1, 1))
    if (groups := options["feature_group_count"]) > 1:  # They become one block-diagonal kernel.
        blocks = kernel.reshape(*kernel.shape[:-2], 1, kernel.shape[-2], groups, -1)
        own = jnp.eye(groups, dtype=bool).reshape(*[1] * len(taps), groups, 1, groups, 1)
        kernel = jnp.where(own, blocks, 0).reshape(*kernel.shape[:-2], -1, kernel.shape[-1])
    strides, padding = options["window_strides"], options["padding"]
    if len(axes) == 1:
        found = _convolve_by_matmul(
            images[:, None], kernel[None], (1, *strides), ((0, 0), *padding)
        )[:, 0]
    else:
        found = _convolve_by_matmul(images, kernel, strides, padding)
    places = (result_axes[0], *result_axes[2:], result_axes[1])
    return jnp.moveaxis(found, range(found.ndim), places)


def _suits_matmul(convolution: Equation) -> bool:
    images, kernel, result = (atom.aval for atom in (*convolution.invars, *convolution.outvars))
    options = convolution.params
    (_, features, *_), (outputs, _, *taps), _ = options["dimension_numbers"]
    window = [
        (kernel.shape[t] - 1) * d + 1 for t, d in zip(taps, options["rhs_dilation"], strict=True)
    ]
    return (
        len(taps) in (1, 2)
        and options["batch_group_count"] == 1
        and images.dtype == kernel.dtype == result.dtype
        and min(images.size, kernel.size, result.size) > 0
        and max(window) <= _MAX_WINDOW
        and result.size // kernel.shape[outputs] * math.prod(window) * images.shape[features]
        <= _MAX_PATCH_VALUES
    )


def _pooled(options: dict[str, Any], reduce: Callable[..., Array], images: Array) -> Array:
    """Return a pooling over adjacent windows, as a reshape and a reduction."""
    pairs = [
        (n // size, size)
        for n, size in zip(images.shape, options["window_dimensions"], strict=True)
    ]
    whole = images[tuple(slice(count * size) for count, size in pairs)]
    shape = [n for count, size in pairs for n in ((count, size) if size > 1 else (count,))]
    axes = [
        at + sum(size > 1 for _, size in pairs[: at + 1])
        for at, (_, size) in enumerate(pairs)
        if size > 1
    ]
    return reduce(whole.reshape(shape), tuple(axes))


def _has_adjacent_windows(pooling: Equation) -> bool:
    """Return whether the windows of a pooling lie side by side, without overlap or padding."""
    options = pooling.params
    is_plain = {*options["base_dilation"], *options["window_dilation"]} == {1} and not any(
        map(any, options["padding"])
    )
    window = options["window_dimensions"]
    is_real = jnp.issubdtype(pooling.outvars[0].aval.dtype, jnp.floating)
    return (
        is_plain
        and is_real
        and window == options["window_strides"]
        and math.prod(window) <= _MAX_POOLED
    )


_POOLING: dict[str, Any] = {"reduce_window_max": block_maximum, "reduce_window_sum": jnp.sum}


def _has_known_options(equation: Equation) -> bool:
    """Return whether all options are known. A later JAX may add one that changes the result."""
    return all(name in _KNOWN_OPTIONS or value is None for name, value in equation.params.items())


def _replacement(equation: Equation) -> Callable[..., Array] | None:
    """Return the function to call in place of this step, unless XLA's own must stay."""
    name = equation.primitive.name
    if name == "conv_general_dilated" and _has_known_options(equation) and _suits_matmul(equation):
        return functools.partial(_convolution, equation.params)
    if name in _POOLING and _has_known_options(equation) and _has_adjacent_windows(equation):
        return functools.partial(_pooled, equation.params, _POOLING[name])
    if name == "dot_general" and _has_known_options(equation) and _is_dense_layer(equation):
        return _small_batch_product
    return None


def _with_replacements(program: Any) -> Any:
    """Return a traced program, or any option of a step, with the replacements made inside it."""
    if type(program) is tuple:
        return tuple(map(_with_replacements, program))
    if not any(map(_replacement, equations(program))):
        return program
    if (opened := getattr(program, "jaxpr", program)) is not program:
        return program.replace(jaxpr=_with_replacements(opened))

    def replaced(equation: Equation) -> Equation:
        if (function := _replacement(equation)) is None:
            options = {name: _with_replacements(value) for name, value in equation.params.items()}
            return equation.replace(params=options)
        (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in equation.invars)).eqns
        return equation.replace(primitive=call.primitive, params=call.params)

    return program.replace(eqns=list(map(replaced, program.eqns)))


def convolves(function: Callable[..., Any], *arguments: Any) -> bool:
    """Return whether `function(*arguments)` contains a convolution."""
    program = jax.make_jaxpr(function)(*arguments)
    return any(e.primitive.name == "conv_general_dilated" for e in equations(program))


def with_fast_layers(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, with faster layers on a CPU. An accelerator keeps its own."""

    def replaced(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_with_replacements(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if not any(map(_replacement, equations(jax.make_jaxpr(function)(*arguments)))):
        return function(*arguments)
    return per_platform(*arguments, cpu=replaced, accelerator=function)
