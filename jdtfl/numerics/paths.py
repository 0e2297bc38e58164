"""Each platform's path through a function, chosen when the function is lowered.

The numerical rooms are traced once, in the form that suits a CPU. `tuned` keeps that trace whole,
as one primitive, until JAX lowers it and so names the platform, which may be inside a user's own
`jit`. Only then is it rewritten for an accelerator, so a CPU never pays for tracing that form.
"""

import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jaxlib
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from jdtfl.numerics import rewrites
from jdtfl.numerics.blocks import cells_in_cache, in_blocks, spread_over_cores
from jdtfl.numerics.lanes import for_lanes
from jdtfl.numerics.programs import Equation, Flat, rewritten
from jdtfl.settings.errors import InputError, unknown_name

PATHS = ("cpu", "gpu", "tpu")
MISCOMPILING_JAXLIB = "0.10.2"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_forced = contextvars.ContextVar[str | None]("path", default=None)
# Its parameters are the CPU's `call_jaxpr`, and the `ways` to its results.
_tuned_p = core.Primitive("tuned")
_tuned_p.multiple_results = True


class _Ways(NamedTuple):
    """What stands for a traced program. Each is traced only if it is lowered."""

    accelerated: Flat | None = None
    blocked: Flat | None = None  # on a CPU, for a batch that would leave the cache
    room: int = 0  # for a program of cells: so many of it fill a block
    batched: bool = False


def path_for(platform: str) -> str:
    """The platform's own path, unless $JDTFL_TUNE_FOR names another."""
    name = _forced.get() or os.environ.get("JDTFL_TUNE_FOR", "").strip().lower()
    if name and name not in PATHS:
        raise unknown_name("JDTFL_TUNE_FOR", name, PATHS)
    return name or (platform if platform in PATHS else "gpu")


def _default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def path_here() -> str:
    """The path of the device that JAX computes on by default."""
    return path_for(_default_platform())


def check_compiler() -> None:
    """Refuse the jaxlib that gets sums of broadcast products wrong at some batch sizes."""
    if jaxlib.__version__ == MISCOMPILING_JAXLIB and _default_platform() == "cpu":
        raise InputError(
            f"jaxlib {MISCOMPILING_JAXLIB} computes some sums wrongly on a CPU. Install another "
            f'version: pip install "jax!={MISCOMPILING_JAXLIB}" "jaxlib!={MISCOMPILING_JAXLIB}"'
        )


@contextlib.contextmanager
def on_path(name: str) -> Iterator[None]:
    """Lower on this path, whatever the platform. What JAX has lowered before stays as it is."""
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def _function_on(path: str, operands: Any, program: Any, ways: _Ways) -> Flat:
    if other := (ways.blocked if path == "cpu" else ways.accelerated):
        with on_path(path):  # and as a new function, since JAX would remember another path's trace
            program = jax.make_jaxpr(functools.partial(other))(*operands)
    if path == "cpu" and ways.room:
        return core.jaxpr_as_fun(for_lanes(program, as_call, ways.batched and not ways.blocked))
    return core.jaxpr_as_fun(rewritten(program, lambda e: rewrites.for_path(path, e, as_call)))


def as_call(equation: Equation, program: Any) -> Equation:
    return equation.replace(primitive=_tuned_p, params={"call_jaxpr": program, "ways": _Ways()})


def _evaluate(*operands: Any, call_jaxpr: Any, ways: _Ways) -> Sequence[Any]:
    return _function_on(path_here(), operands, call_jaxpr, ways)(*operands)


def _lower(platform: str, context: Any, *operands: Any, call_jaxpr: Any, ways: _Ways) -> Any:
    if getattr(context.module_context.axis_context, "num_devices", 1) > 1:
        ways = ways._replace(blocked=None)  # a loop would gather a batch that devices share
    function = _function_on(path_for(platform), context.avals_in, call_jaxpr, ways)
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _batch(operands: Any, axes: Any, call_jaxpr: Any, ways: _Ways) -> tuple[Any, Any]:
    axes, plain = tuple(axes), core.jaxpr_as_fun(call_jaxpr)
    program = jax.make_jaxpr(jax.vmap(plain, axes))(*operands)
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    accelerated, blocked = (way and jax.vmap(way, axes) for way in ways[:2])
    is_free = isinstance(size, int) and all(a.sharding.mesh.empty for a in program.in_avals)
    if not (ways.room and size and is_free) or program.effects:
        ways = _Ways(accelerated)
    elif size < 2 * ways.room:
        ways = _Ways(accelerated, blocked, max(ways.room // size, 1), True)
    else:
        most = 1 if ways.blocked else spread_over_cores(ways.room)
        ways = _Ways(accelerated, in_blocks(ways.blocked or plain, axes, size, most), 1, True)
    results = _tuned_p.bind(*operands, call_jaxpr=program, ways=ways)
    return results, [0] * len(results)


def _differentiate(primals: Any, tangents: Any, call_jaxpr: Any, ways: _Ways) -> tuple[Any, Any]:
    """JAX must see the steps to differentiate them, so here the default device picks the path."""
    function = _function_on(path_here(), primals, call_jaxpr, _Ways(ways.accelerated))
    moving = {n: tangent for n, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    still: list[bool] = []

    def of_moving(values: dict[int, Any]) -> Any:
        results = function(*(values.get(n, primal) for n, primal in enumerate(primals)))
        still.extend(type(r) is not ad.JVPTracer or type(r.tangent) is ad.Zero for r in results)
        return results

    results, slopes = jax.jvp(of_moving, ({n: primals[n] for n in moving},), (moving,))
    # A zero that JAX does not know of could turn into 0 × inf later.
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if is_still else slope
        for result, slope, is_still in zip(results, slopes, still, strict=True)
    ]


def _prune(wanted: list[bool], *rest: Any) -> tuple[list[bool], Equation | None]:
    """Drop unwanted results, and the operands that only they need."""
    needed, pruned = partial_eval.dce_jaxpr_closed_call_rule(wanted, *rest)
    if pruned is None:
        return needed, pruned
    kinds, ways = [variable.aval for variable in rest[-1].invars], pruned.params["ways"]

    def part_of(whole: Flat, *operands: Any) -> list[Any]:
        given = iter(operands)
        every = [
            next(given) if is_needed else jax.lax.full(kind.shape, 0, kind.dtype)
            for is_needed, kind in zip(needed, kinds, strict=True)
        ]
        return list(itertools.compress(whole(*every), wanted))

    accelerated, blocked = (way and functools.partial(part_of, way) for way in ways[:2])
    ways = ways._replace(accelerated=accelerated, blocked=blocked)
    return needed, pruned.replace(params=pruned.params | {"ways": ways})


# Newer JAX keeps einsum, searchsorted and others as "high" primitives until it lowers them, and
# would ask for a rule to do that here. `_lower` evaluates the program, which lowers them too.
_tuned_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_tuned_p.def_impl(_evaluate)
_tuned_p.def_effectful_abstract_eval(
    lambda *_, call_jaxpr, ways: (call_jaxpr.out_avals, call_jaxpr.effects)
)
batching.primitive_batchers[_tuned_p] = _batch
ad.primitive_jvps[_tuned_p] = _differentiate
partial_eval.dce_rules[_tuned_p] = _prune
mlir.register_lowering(_tuned_p, functools.partial(_lower, "gpu"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_tuned_p, functools.partial(_lower, _platform), platform=_platform)


def tuned(
    function: Callable[Arguments, Result], cells: bool = False
) -> Callable[Arguments, Result]:
    """`function`, which returns arrays, on each platform's path."""

    @functools.wraps(function)
    def on_each_path(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        check_compiler()
        if jax.config.values["jax_disable_jit"]:  # nothing is merged, and values stay concrete
            return function(*arguments, **named)
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments, **named), return_shape=True)()
        # All that the function uses becomes an operand, whether it is passed or captured.
        steps = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
        program = jax.make_jaxpr(steps)(list(traced.consts))
        ways = _Ways(room=cells_in_cache(program) if cells else 0)
        results = _tuned_p.bind(*traced.consts, call_jaxpr=program, ways=ways)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return on_each_path


def tuned_for_cells(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`tuned`, for the game. On a CPU, `vmap` then takes a large batch in blocks."""
    return tuned(function, cells=True)


def by_path(
    *arguments: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]
) -> Result:
    """One of two ways to the same result. The second is traced only if it is lowered.

    So neither may capture an array. To pass a function that does, see `programs.lifted`. In the
    second, `path_here` tells a GPU from a TPU.
    """
    if jax.config.values["jax_disable_jit"]:
        return cpu(*arguments)
    operands, structure = jax.tree.flatten(arguments)
    program, shapes = jax.make_jaxpr(cpu, return_shape=True)(*arguments)

    def accelerated(*operands: Any) -> list[Any]:
        return jax.tree.leaves(accelerator(*jax.tree.unflatten(structure, operands)))

    results = _tuned_p.bind(*operands, call_jaxpr=program, ways=_Ways(accelerated))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
