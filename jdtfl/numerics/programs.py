"""Reading and rewriting traced programs, with the loops and calls inside them."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax

Equation = Any  # of a jaxpr, whose classes change their names between JAX's versions


def equations(program: Any) -> Iterator[Equation]:
    """Of a jaxpr, a tuple of them or any other parameter of an equation."""
    if hasattr(program, "eqns"):
        for equation in program.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))
    elif type(program) is tuple:
        for each in program:
            yield from equations(each)


def rewritten(program: Any, rule: Callable[[Equation], list[Equation] | None]) -> Any:
    """`program` with `rule` applied from the inside out. None keeps an equation.

    What does not change stays the same object, which JAX's caches know.
    """
    if type(program) is tuple:
        parts = tuple(rewritten(part, rule) for part in program)
        return program if all(map(operator.is_, parts, program)) else parts
    if not hasattr(program, "eqns"):
        return program
    if (opened := getattr(program, "jaxpr", program)) is not program:
        inner = rewritten(opened, rule)
        return program if inner is opened else program.replace(jaxpr=inner)
    found, changed = [], False
    for equation in program.eqns:
        values = tuple(equation.params.values())
        if (new_values := rewritten(values, rule)) is not values:
            equation = equation.replace(params=dict(zip(equation.params, new_values, strict=True)))
        replacement = rule(equation)
        changed |= replacement is not None or new_values is not values
        found += [equation] if replacement is None else replacement
    return program.replace(eqns=found) if changed else program


def lifted(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function` for arguments `like` these, as a pytree whose leaves are what it captures."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    steps, structure = traced.jaxpr, jax.tree.structure(shapes)

    def call(captured: list[Any], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(steps, captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return jax.tree_util.Partial(call, list(traced.consts))
