"""A CPU whose float32 logarithms and exponentials have the errors of an older TPU.

JAX's page "Numerical accuracy" allows TPU v2 to v5e about 4,000 ULP for log and 1,800 for expm1.
These errors are smooth, repeatable and within such bounds. They are not a TPU's own bits.
"""

import contextlib

import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir

RELATIVE_ERROR = {
    **{lax.log_p: 2e-4, lax.log1p_p: 2e-4, lax.expm1_p: 1e-4},
    **{lax.exp_p: 4e-6, lax.pow_p: 2e-4},
}


def _roughen(primitive, error):
    exact = mlir._lowerings[primitive]
    exact = getattr(exact, "rule", exact)

    def disturb(value):
        wiggle = jnp.sin(1e3 * jnp.where(jnp.isfinite(value), value, 0))
        return value * (1 + error * wiggle) if value.dtype == jnp.float32 else value

    def rule(context, *operands, **options):
        values = exact(context, *operands, **options)
        context = context.replace(avals_in=context.avals_out)
        return mlir.lower_fun(disturb, multiple_results=False)(context, *values)

    mlir.register_lowering(primitive, rule, platform="cpu")


@contextlib.contextmanager
def rough_maths():
    """For functions that are first lowered inside."""
    rules = mlir._platform_specific_lowerings["cpu"]
    before = dict(rules)
    for primitive, error in RELATIVE_ERROR.items():
        _roughen(primitive, error)
    try:
        yield
    finally:
        rules.clear()
        rules.update(before)
