"""Making a public function of one cell run fast under a user's `vmap`, and under `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from jdtfl.numerics.batching import unify_varying_axes
from jdtfl.numerics.blocks import FlatFunction, blocked_vmap, power_of_two_within
from jdtfl.numerics.jaxprs import constants
from jdtfl.numerics.platforms import current_path, force_path, per_platform
from jdtfl.system.messages import without_notes
from jdtfl.system.threads import core_count

Function = TypeVar("Function", bound=Callable[..., Any])

# A block is long enough to hide the cost of starting a kernel, unless a cell has large arrays.
_MAX_CELLS, _MAX_VALUES = 2**12, 2**15
# A lone call uses several cores only in kernels that are this much longer for each, up to a limit.
_LONGER_FOR_A_CORE, _MAX_CORES = 3, 8


def block_for_all_cores(cells: int) -> int:
    """Return the block size for a call that uses all cores, given the size for one."""
    return (
        cells if core_count() == 1 else cells * _LONGER_FOR_A_CORE * min(core_count(), _MAX_CORES)
    )


def _batch_first(results: Any, arrays: Any) -> Any:
    """Return `results`, which under `vmap` of any of `arrays` all have the batch as first axis.

    JAX takes the batch axes of a derivative's results to be those of the function's own.
    """
    same = jax.custom_batching.custom_vmap(lambda results, _: results)

    @same.def_vmap
    def _(size: Any, are_batched: Any, results: Any, arrays: Any) -> tuple[Any, Any]:
        def whole(result: Any, is_batched: bool) -> Any:
            return result if is_batched else jax.lax.broadcast(result, (size,))

        results = _batch_first(jax.tree.map(whole, results, are_batched[0]), arrays)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(lambda *both: same(*both))
    differentiable.defjvp(
        lambda both, tangents: (_batch_first(*both), tangents[0]), symbolic_zeros=True
    )
    return differentiable(results, arrays)


def _in_blocks_under_vmap(function: FlatFunction, max_calls: int) -> FlatFunction:
    """Return `function`, with a `vmap` rule that takes up to `max_calls` calls at a time."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def _(size: Any, are_batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        axes = tuple(0 if is_batched else None for is_batched in are_batched)
        whole = jax.vmap(function, axes)

        def looped(*arrays: Any) -> Any:
            block = 1 if max_calls == 1 else block_for_all_cores(max_calls)
            with force_path("cpu"), without_notes():  # The first trace has given them.
                return blocked_vmap(function, axes, size, block)(*arrays)

        if not isinstance(size, int) or not size:  # Under `jax.export` it may be symbolic.
            results = whole(*arrays)
        elif size < 2 * max_calls:  # An outer `vmap` may yet make the batch large.
            results = _in_blocks_under_vmap(whole, max(max_calls // size, 1))(*arrays)
        else:
            on_each_platform = functools.partial(per_platform, cpu=looped, accelerator=whole)
            results = _in_blocks_under_vmap(on_each_platform, 1)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    # JAX cannot run a rule of `custom_vmap` backwards, so derivatives are the plain function's.
    differentiable = jax.custom_jvp(lambda *arrays: batched(*arrays))

    def plain_jvp(arrays: Any, tangents: Any) -> tuple[Any, Any]:
        # A tangent that is zero stays out, since it could turn into 0 × inf.
        moving = {
            n: tangent
            for n, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        }

        def of_moving(values: dict[int, Any]) -> Any:
            return function(*(values.get(n, array) for n, array in enumerate(arrays)))

        results, result_tangents = jax.jvp(of_moving, ({n: arrays[n] for n in moving},), (moving,))
        return _batch_first(results, arrays), result_tangents

    differentiable.defjvp(plain_jvp, symbolic_zeros=True)
    return differentiable


def blocked_under_vmap(function: Function) -> Function:
    """Decorate a function of pytrees of arrays, so that a CPU takes a large `vmap` of it in blocks.

    A batch stays whole if devices could share it, or if a user's part captures a traced value.
    """

    @functools.wraps(function)
    def decorated(*arguments: Any, **named: Any) -> Any:
        arrays, structure = jax.tree.flatten(unify_varying_axes((arguments, named)))

        def flat(*arrays: Any) -> Any:
            arguments, named = jax.tree.unflatten(structure, arrays)
            return function(*arguments, **named)

        has_one_device = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
        if current_path() != "cpu" or not has_one_device or jax.config.values["jax_disable_jit"]:
            return flat(*arrays)
        jitted = jax.jit(flat)  # This keeps it from being traced twice.
        program = jax.make_jaxpr(jitted)(*arrays)
        if any(isinstance(value, jax.core.Tracer) for value in constants(program)):
            return jitted(*arrays)
        largest = max(aval.size for aval in (*program.in_avals, *program.out_avals))
        max_calls = power_of_two_within(min(_MAX_CELLS, _MAX_VALUES // largest))
        return _in_blocks_under_vmap(jitted, max_calls)(*arrays)

    return decorated  # type: ignore[return-value]
