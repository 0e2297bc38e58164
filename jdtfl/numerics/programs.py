"""Reading and rewriting traced programs, with the loops and calls inside them."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

Equation = Any  # of a jaxpr, whose classes change their names between JAX's versions
Flat = Callable[..., Sequence[Any]]  # from arrays to arrays

# The primitives that only call a program, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "tuned": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def largest(variables: Iterable[Any]) -> int:
    """The most values that any of them holds."""
    return max((getattr(variable.aval, "size", 0) for variable in variables), default=0)


@functools.lru_cache(maxsize=1024)
def traced(function: Callable[..., Any], *kinds: Any) -> Any:
    """The program of a `function` that captures nothing, for arrays of these abstract values."""
    return jax.make_jaxpr(function)(*kinds)


def kinds_of(equation: Equation) -> list[Any]:
    """The abstract values of its operands."""
    return [atom.aval for atom in equation.invars]


def _jaxprs(parameter: Any) -> Iterator[Any]:
    if hasattr(parameter, "eqns"):
        yield parameter
    elif type(parameter) is tuple:
        for each in parameter:
            yield from _jaxprs(each)


def equations(program: Any) -> Iterator[Equation]:
    """Of a jaxpr, a tuple of them or any other parameter of an equation."""
    for jaxpr in _jaxprs(program):
        for equation in jaxpr.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))


def constants(program: Any) -> Iterator[Any]:
    """The values that a jaxpr holds, or any jaxpr inside it. It takes what `equations` takes."""
    for jaxpr in _jaxprs(program):
        yield from getattr(jaxpr, "consts", ())
        for equation in jaxpr.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
            yield from constants(tuple(equation.params.values()))


def changed(parameter: Any, change: Callable[[Any], Any]) -> Any:
    """A parameter of an equation, with `change` applied to each open jaxpr that it holds.

    What does not change stays the same object, which JAX's caches know.
    """
    if type(parameter) is tuple:
        parts = tuple(changed(part, change) for part in parameter)
        return parameter if all(map(operator.is_, parts, parameter)) else parts
    if not hasattr(parameter, "eqns"):
        return parameter
    if (opened := getattr(parameter, "jaxpr", parameter)) is parameter:
        return change(parameter)
    return parameter if (inner := change(opened)) is opened else parameter.replace(jaxpr=inner)


def changed_inside(equation: Equation, change: Callable[[Any], Any]) -> Equation:
    values = tuple(equation.params.values())
    if (new_values := changed(values, change)) is values:
        return equation
    return equation.replace(params=dict(zip(equation.params, new_values, strict=True)))


def rewritten(program: Any, rule: Callable[[Equation], list[Equation] | None]) -> Any:
    """`program` with `rule` applied from the inside out. None keeps an equation."""

    def rewrite(opened: Any) -> Any:
        found = []
        for equation in opened.eqns:
            equation = changed_inside(equation, rewrite)
            found += [equation] if (replacement := rule(equation)) is None else replacement
        same = len(found) == len(opened.eqns) and all(map(operator.is_, found, opened.eqns))
        return opened if same else opened.replace(eqns=found)

    return changed(program, rewrite)


def without_waste(program: Any) -> Any:
    """An open jaxpr without what its results do not need. JAX itself leaves `while` loops alone."""

    def in_loops(opened: Any) -> Any:
        found = [
            changed_inside(e, without_waste if e.primitive.name == "while" else in_loops)
            for e in opened.eqns
        ]
        return opened if all(map(operator.is_, found, opened.eqns)) else opened.replace(eqns=found)

    wanted = [True] * len(program.outvars)
    return in_loops(partial_eval.dce_jaxpr(program, wanted, instantiate=True)[0])


def _renamed(atoms: Iterable[Any], names: dict[Any, Any]) -> list[Any]:
    return [names.get(atom, atom) if isinstance(atom, core.Var) else atom for atom in atoms]


def _copy_into(found: list[Equation], program: Any, names: dict[Any, Any]) -> list[Any]:
    """Append the equations with fresh results, but those in `names`. Returns the program's."""
    for equation in program.eqns:
        operands = _renamed(equation.invars, names)
        called = equation.params.get(_CALLS.get(equation.primitive.name))
        if called is not None and not (inner := getattr(called, "jaxpr", called)).constvars:
            results = _copy_into(found, inner, dict(zip(inner.invars, operands, strict=True)))
        else:
            results = [names.get(old) or core.Var(old.aval) for old in equation.outvars]
            found.append(equation.replace(invars=operands, outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return _renamed(program.outvars, names)


def inlined(program: Any) -> Any:
    """An open jaxpr with the equations of its calls in their place. It is for lowering alone."""
    found: list[Equation] = []
    results = _copy_into(found, program, {})
    return program.replace(eqns=found, outvars=results)


def spliced(program: Any, operands: list[Any], results: list[Any]) -> list[Equation]:
    """The equations of an `inlined` program that computes all its results, on other variables."""
    found: list[Equation] = []
    ends = zip([*program.invars, *program.outvars], [*operands, *results], strict=True)
    _copy_into(found, program, dict(ends))
    return found


def lifted(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function` for arguments `like` these, as a pytree whose leaves are what it captures."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    steps, structure = program.jaxpr, jax.tree.structure(shapes)

    def call(captured: list[Any], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(steps, captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return jax.tree_util.Partial(call, list(program.consts))
