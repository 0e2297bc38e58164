"""What changes in a program that has a cell in each lane of a CPU's vectors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jdtfl.numerics import rewrites
from jdtfl.numerics.fusion import FEWEST_LANES, with_stores
from jdtfl.numerics.programs import (
    Equation,
    changed,
    equations,
    kinds_of,
    largest,
    rewritten,
    traced,
    without_waste,
)

# In equations: a sum over the clients, and a cipher.
_SHORT_BODY, _LONG_BODY = 3, 100
# XLA's own take twice as long as the polynomials.
_SLOW = frozenset({"log", "log1p", "expm1"})
_FOLDS = 32


def _extreme(name: str, *pair: Array) -> Array:
    shared, own = sorted(pair, key=jnp.size)
    chosen = jnp.where(shared > own if name == "max" else shared < own, shared, own)
    bits = jax.lax.bitcast_convert_type(chosen, f"int{8 * chosen.itemsize}")
    # All ones are a NaN too.
    return jax.lax.bitcast_convert_type(bits | -jnp.isnan(shared).astype(bits.dtype), chosen.dtype)


_EXTREMES = {name: functools.partial(_extreme, name) for name in ("max", "min")}


def _any(flags: Array) -> Array:
    """XLA would take one flag at a time."""
    size = len(flags) // _FOLDS
    starts = (*range(0, len(flags) - size, size), len(flags) - size)
    return functools.reduce(jnp.bitwise_or, (flags[at : at + size] for at in starts)).any()


def _in_pairs(scan: Equation) -> Any:
    """A loop with two results as one with a complex result, which one kernel computes once."""
    body, kinds = scan.params["jaxpr"], kinds_of(scan)
    shared = sum(one.ndim == own.ndim for one, own in zip(kinds, body.in_avals, strict=True))

    def looped(*operands: Array) -> tuple[Array, Array]:
        def trip(own: tuple[Array, ...]) -> Array:
            return jax.lax.complex(*core.jaxpr_as_fun(body)(*operands[:shared], *own))

        pairs = jax.lax.map(trip, operands[shared:])
        return pairs.real, pairs.imag

    return jax.make_jaxpr(looped)(*kinds)


def _without_loop(
    scan: Equation, as_call: rewrites.AsCall, batch_first: bool
) -> list[Equation] | None:
    """A loop first clears its results, and fuses with nothing before or after it."""
    trips, body = scan.params["length"], scan.params["jaxpr"]
    if any(e.primitive.name in rewrites.UNFUSED for e in equations(body)):
        return None
    size, results = rewrites.size_of(body), body.out_avals
    if not rewrites.can_go_side_by_side(scan):
        is_sum = len(results) == 1 and size <= _SHORT_BODY and trips <= rewrites.MOST_UNROLLED_TRIPS
        return [scan.replace(params=scan.params | {"unroll": trips})] if is_sum else None
    if size <= _LONG_BODY:
        return None if batch_first else [as_call(scan, rewrites.side_by_side(scan))]
    is_pair = [kind.dtype for kind in results] == [jnp.float32] * 2 and results[0] == results[1]
    return [as_call(scan, _in_pairs(scan))] if is_pair else None


def _replacement(
    equation: Equation, as_call: rewrites.AsCall, batch_first: bool
) -> list[Equation] | None:
    name, kinds = equation.primitive.name, kinds_of(equation)
    if name in _SLOW:
        return rewrites.as_polynomial(equation, as_call)
    if largest([*equation.invars, *equation.outvars]) >= FEWEST_LANES:
        if name == "scan":
            return _without_loop(equation, as_call, batch_first)
        if name == "reduce_or" and kinds[0].ndim == 1 and kinds[0].size >= 4 * FEWEST_LANES:
            return [as_call(equation, traced(_any, *kinds))]
        # XLA's also orders −0 and 0, and in place it takes a masked store, which is slow on AMD.
        if name in _EXTREMES and all(map(_is_real_variable, equation.invars)):
            return [as_call(equation, traced(_EXTREMES[name], *kinds))]
    return rewrites.for_path("cpu", equation, as_call)


def _is_real_variable(atom: Any) -> bool:
    return atom.aval.dtype in (jnp.float32, jnp.float64) and isinstance(atom, core.Var)


def for_lanes(program: Any, as_call: rewrites.AsCall, batch_first: bool) -> Any:
    """If its operands and results have the `batch_first`, loops stay: they keep the transposes out
    of the kernels, which would not vectorise with them."""
    program = rewritten(
        changed(program, without_waste), lambda e: _replacement(e, as_call, batch_first)
    )
    return changed(program, with_stores)
