"""Telling a CPU's compiler which values to store.

Its kernels have one result each. It copies every cheap operation into each kernel that needs it,
however long a chain of them grows, and it keeps only what it takes to be expensive. Its barriers
do not stop that before JAX 0.12. So a value that is worth keeping is divided by a one that XLA
cannot see and LLVM can: the first stores the quotient, and the second drops the division.
"""

import collections
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jdtfl.numerics.programs import Equation, changed_inside, equations, inlined, largest, spliced

# Fewer values than this take less time than starting their kernel.
FEWEST_LANES = 256
# Writing a value and reading it again takes as long as this many simple instructions.
_STORING = 8
_ONCE = 1.001  # shares of an array need not add up exactly

_KEPT_BY_XLA = frozenset({"div", "exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "rem", "pow"})
_VIEWS = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "stop_gradient"}
)
_INSTRUCTIONS = (
    dict.fromkeys(_VIEWS | {"bitcast_convert_type", "dynamic_slice", "iota"}, 0)
    | dict.fromkeys(("real", "imag", "complex"), 2)
    | dict.fromkeys(("add", "sub", "mul", "neg", "abs", "square", "integer_pow", "floor"), 1)
    | dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "select_n"), 1)
    | dict.fromkeys(("and", "or", "xor", "not", "convert_element_type"), 1)
    | dict.fromkeys(("shift_left", "shift_right_logical", "shift_right_arithmetic"), 1)
    | dict.fromkeys(("max", "min", "clamp"), 3)
    | dict.fromkeys(_KEPT_BY_XLA, _STORING)
)


def stored(value: Array) -> Array:
    """`value`, computed once however many kernels read it."""
    if value.dtype == bool:
        return stored(value.astype(jnp.int32)) != 0
    width = 8 * value.dtype.itemsize
    unsigned = np.dtype(f"uint{width}")
    bits = jax.lax.bitcast_convert_type(value, unsigned)
    one = ((bits >> (width - 1)) >> 1) | np.ones((), value.dtype).view(unsigned)
    return jax.lax.div(value, jax.lax.bitcast_convert_type(one, value.dtype))


@functools.lru_cache(maxsize=256)
def _storing(kind: Any) -> Any:
    return inlined(jax.make_jaxpr(stored)(kind).jaxpr)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _repeats(program: Any) -> dict[Any, float]:
    """How often each value would be computed, if all that it is made from were stored."""
    # For each value, the kernels that read it, and how often each of them does.
    readers: dict[Any, dict[Any, float]] = collections.defaultdict(dict)
    for variable in _variables(program.outvars):
        readers[variable][variable] = 1
    repeats = {}
    for equation in reversed(program.eqns):
        if (name := equation.primitive.name) not in _INSTRUCTIONS:
            for variable in _variables(equation.invars):
                readers[variable][variable] = 1
            continue
        (result,) = equation.outvars
        kernels = readers[result]
        repeats[result] = sum(kernels.values())
        if name not in _VIEWS and repeats[result] > _ONCE:
            kernels = {result: 1}
        for variable in _variables(equation.invars):
            share = result.aval.size / max(variable.aval.size, 1)
            for kernel, times in kernels.items():
                # Slices read other values of it, and all else the same ones.
                joined = operator.add if name == "slice" else max
                readers[variable][kernel] = joined(readers[variable].get(kernel, 0), times * share)
    return repeats


def with_stores(program: Any) -> Any:
    """An open jaxpr, in which no long chain of operations is computed twice."""
    if largest(v for e in equations(program) for v in e.outvars) < FEWEST_LANES:
        return program
    program = inlined(program)
    repeats, found = _repeats(program), list[Equation]()
    chains: dict[Any, dict[Any, int]] = {}  # the instructions since the last stored values
    for equation in program.eqns:
        name = equation.primitive.name
        if name not in _INSTRUCTIONS:
            found.append(changed_inside(equation, with_stores))
            continue
        (result,) = equation.outvars
        chain = {result: _INSTRUCTIONS[name]}
        for variable in _variables(equation.invars):
            chain |= chains.get(variable, {})
        wasted = sum(chain.values()) * (repeats[result] - 1)
        kind = result.aval
        can_store = kind.size >= FEWEST_LANES and name not in _VIEWS and _is_number(kind.dtype)
        if name in _KEPT_BY_XLA and wasted > 0:
            found.append(equation)
        elif can_store and wasted > _STORING:
            fresh = core.Var(kind)
            found.append(equation.replace(outvars=[fresh]))
            found += spliced(_storing(kind), [fresh], [result])
        else:
            found.append(equation)
            chains[result] = chain
    return program.replace(eqns=found)


def _is_number(dtype: Any) -> bool:
    return dtype in (jnp.bool, jnp.int32, jnp.float32, jnp.float64)
