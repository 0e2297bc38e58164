"""Computing arrays of a few rows one row at a time, so that a compiler sees a single shape.

A GPU's compiler then gives each column to one thread, which holds all its rows in registers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_ELEMENTWISE = frozenset(
    {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "exp", "log", "max", "min"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n", "convert_element_type"}
)
_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call"})


class _Rows(list[Any]):
    pass


def _whole(value: Any) -> Any:
    return jnp.stack(list(value)) if isinstance(value, _Rows) else value


def _rows(value: Any, count: int) -> list[Any]:
    if isinstance(value, _Rows):
        return value
    return [value[n % len(value)] if jnp.ndim(value) else value for n in range(count)]


def _evaluate(program: Any, shape: tuple[int, ...], *operands: Any) -> list[Any]:
    steps = program.jaxpr
    values = dict(zip([*steps.constvars, *steps.invars], [*program.consts, *operands], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in steps.eqns:
        name, options, given = equation.primitive.name, equation.params, map(read, equation.invars)
        if name in _CALLS:
            results = _evaluate(options.get("jaxpr") or options["call_jaxpr"], shape, *given)
        elif name in _ELEMENTWISE and equation.outvars[0].aval.shape == shape:
            rows = zip(*(_rows(value, shape[0]) for value in given), strict=True)
            results = [_Rows(equation.primitive.bind(*row, **options) for row in rows)]
        else:  # XLA sees through stacking and slicing
            results = equation.primitive.bind(*map(_whole, given), **options)
            results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, steps.outvars))


def by_rows(function: Callable[..., Any], shape: tuple[int, ...], *arguments: Any) -> Any:
    """What `function` returns, stored. Its arrays of this `shape` are taken apart."""
    program, kinds = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _evaluate(program, shape, *jax.tree.leaves(arguments))
    apart = [
        list(_rows(result, shape[0])) if kind.shape == shape else result
        for result, kind in zip(results, program.out_avals, strict=True)
    ]
    stored = jax.lax.optimization_barrier(apart)
    whole = [jnp.stack(result) if isinstance(result, list) else result for result in stored]
    return jax.tree.unflatten(jax.tree.structure(kinds), whole)
