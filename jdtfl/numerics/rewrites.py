"""What changes in a traced program on its way to a device, equation by equation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jdtfl.numerics import polynomials
from jdtfl.numerics.fusion import stored
from jdtfl.numerics.programs import Equation, equations, kinds_of, largest, traced
from jdtfl.settings.errors import InputError

# Puts a program in the place of an equation.
AsCall = Callable[[Equation, Any], Equation]

NO_FLOAT64 = "a TPU has no float64: use precision='float32', or run on a CPU or a GPU"

# Past these, compiling an unrolled loop would take longer than most sweeps.
MOST_UNROLLED_TRIPS = 12
_MOST_UNROLLED_EQUATIONS = 6000
# Up to here, unrolled trips fuse better than vmapped ones, and compile about as fast.
_FEW_TRIPS = 6
# A loop around one of these gains nothing from unrolling, since they are never fused.
UNFUSED = frozenset({"while", "dot_general", "conv_general_dilated", "sort"})
_SMALL_BATCH = 16
_PLATFORMS = {"cpu": "cpu", "gpu": "cuda", "tpu": "tpu"}


def size_of(program: Any) -> int:
    """The number of equations, once loops are unrolled as they ask."""
    return sum(
        1
        + e.params.get("unroll", 1)
        * sum(size_of(p) for p in e.params.values() if hasattr(p, "eqns"))
        for e in program.eqns
    )


def _stacked(outer: Any, inner: Any) -> list[bool]:
    return [one.aval.ndim > other.ndim for one, other in zip(outer, inner, strict=True)]


def can_go_side_by_side(scan: Equation) -> bool:
    """Whether a loop carries nothing, and its trips together would take little memory."""
    body = scan.params["jaxpr"]
    inside = largest(variable for e in equations(body) for variable in e.outvars)
    return (
        any(_stacked(scan.invars, body.in_avals))
        and all(_stacked(scan.outvars, body.out_avals))
        and not body.effects
        and inside * scan.params["length"] <= 2 * largest([*scan.invars, *scan.outvars])
    )


def side_by_side(scan: Equation) -> Any:
    """The vmapped body of such a loop."""
    body = scan.params["jaxpr"]
    axes = tuple(0 if mapped else None for mapped in _stacked(scan.invars, body.in_avals))
    return jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(body), axes))(*kinds_of(scan))


def _without_loop(scan: Equation, as_call: AsCall) -> list[Equation] | None:
    """Every trip of a loop is a launch or several, and nothing is fused across its ends."""
    trips, body = scan.params["length"], scan.params["jaxpr"]
    if scan.params["unroll"] != 1 or any(e.primitive.name in UNFUSED for e in equations(body)):
        return None
    if trips > _FEW_TRIPS and can_go_side_by_side(scan):
        return [as_call(scan, side_by_side(scan))]
    if 1 < trips <= MOST_UNROLLED_TRIPS and trips * size_of(body) <= _MOST_UNROLLED_EQUATIONS:
        return [scan.replace(params=scan.params | {"unroll": trips})]
    return None


def _is_float64(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) == jnp.float64 and not variable.aval.weak_type


def as_polynomial(equation: Equation, as_call: AsCall) -> list[Equation] | None:
    if (kind := equation.invars[0].aval).dtype != jnp.float32:
        return None
    return [as_call(equation, traced(polynomials.BY_NAME[equation.primitive.name], kind))]


def _sum_of_outer_products(left: Any, right: Any) -> Any:
    terms = [
        one[:, None] * other[None] for one, other in zip(stored(left), stored(right), strict=True)
    ]
    # Four sums, which need not wait for one another.
    sums = [functools.reduce(jnp.add, terms[first::4]) for first in range(min(len(terms), 4))]
    return stored(functools.reduce(jnp.add, sums))


def _is_a_small_batchs_gradient(product: Equation) -> bool:
    """As plain arithmetic it joins the optimiser's step, and is never written to memory."""
    left, right, result = (atom.aval for atom in (*product.invars, *product.outvars))
    return (
        product.params["dimension_numbers"] == (((0,), (0,)), ((), ()))
        and left.ndim == right.ndim == 2
        and left.dtype == right.dtype == result.dtype == jnp.float32
        and left.shape[0] in range(1, _SMALL_BATCH + 1)
    )


def for_path(path: str, equation: Equation, as_call: AsCall) -> list[Equation] | None:
    """What stands for `equation`, if it changes."""
    name, options = equation.primitive.name, equation.params
    for number, platforms in enumerate(options.get("branches_platforms") or ()):
        if not platforms or _PLATFORMS[path] in platforms:  # of `lax.platform_dependent`
            without_index = equation.replace(invars=equation.invars[1:])
            return [as_call(without_index, options["branches"][number])]
    if path != "cpu" and name == "scan":
        return _without_loop(equation, as_call)
    if path == "cpu" and name == "dot_general" and _is_a_small_batchs_gradient(equation):
        return [as_call(equation, traced(_sum_of_outer_products, *kinds_of(equation)))]
    if path == "tpu":
        if any(map(_is_float64, equation.outvars)):
            raise InputError(NO_FLOAT64)
        if name in polynomials.BY_NAME:
            return as_polynomial(equation, as_call)
    return None
