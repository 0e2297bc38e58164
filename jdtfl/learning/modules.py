"""Flax's two kinds of module, linen and nnx, as one pair of pure functions."""

import contextlib
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import flax.core
import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jaxtyping import Array, PRNGKeyArray

from jdtfl.numerics.streams import is_key
from jdtfl.settings import InputError
from jdtfl.settings.parts import checked_call
from jdtfl.system.messages import note

# A model's variables by collection, as in linen. Only the next two collections ever change.
Variables = dict[str, Any]
PARAMETERS, STATISTICS = "params", "batch_stats"

# The usual names for the mode, and each one's value while training.
_MODES = {
    **dict.fromkeys(("train", "training", "is_training"), True),
    **dict.fromkeys(("deterministic", "use_running_average"), False),
}
# Arguments that get the number of classes even if they have a default.
_CLASSES = ("classes", "num_classes", "n_classes")


class ModelOutput(NamedTuple):
    """The result of a forward pass.

    Attributes:
        logits: The logits, as (samples, classes).
        statistics: The next batch statistics, if the model has any and is training.
        sown_losses: The auxiliary losses that the model has sown.
    """

    logits: Array
    statistics: Any
    sown_losses: list[Array]


class PureModule(NamedTuple):
    """A model as two pure functions.

    Attributes:
        init: From a key and some inputs to the first variables.
        apply: From variables, inputs and a key to the output. The model trains if the key is not
            None.
    """

    init: Callable[[PRNGKeyArray, Array], Variables]
    apply: Callable[[Variables, Array, PRNGKeyArray | None], ModelOutput]


def _is_loss(*names: object) -> bool:
    return any("loss" in str(name).lower() for name in names)


def _losses_in(collection: str, variables: Any) -> list[Any]:
    """Return the values in a linen collection that its name, or their own, calls a loss."""
    named = flatten_dict(variables).items()
    return [value for path, value in named if _is_loss(collection, path[-1])]


def _arguments_of(function: Any) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def _mode(names: Collection[str], training: bool) -> dict[str, Any]:
    """Return the arguments among `names` that put a module into training or evaluation mode."""
    return {name: value == training for name, value in _MODES.items() if name in names}


def _from_linen(what: str, module: nn.Module) -> PureModule:
    arguments = _arguments_of(module.__call__)
    fields = {field.name for field in dataclasses.fields(module)} - arguments.keys()

    def in_mode(training: bool) -> nn.Module:
        return module.clone(**changes) if (changes := _mode(fields, training)) else module

    def init(key: PRNGKeyArray, inputs: Array) -> Variables:
        variables = dict(in_mode(False).init(key, inputs, **_mode(arguments, False)))
        # A loss that is sown here must not be kept. Unlike a variable, the model runs without it.
        for name in [name for name, own in variables.items() if _losses_in(name, own)]:
            others = {other: own for other, own in variables.items() if other != name}
            with contextlib.suppress(flax.errors.FlaxError):
                jax.eval_shape(functools.partial(apply, key=None), others, inputs)
                variables = others
        return variables

    def apply(variables: Variables, inputs: Array, key: PRNGKeyArray | None) -> ModelOutput:
        training, fixed = key is not None, [name for name in variables if name != STATISTICS]
        # Any other stream, such as "dropout", falls back on "params".
        logits, mutated = _explaining_modes(
            what,
            lambda: in_mode(training).apply(
                variables,
                inputs,
                rngs={PARAMETERS: key} if key is not None else None,
                mutable=flax.core.DenyList(fixed) if training else [],
                **_mode(arguments, training),
            ),
        )
        sown = [_losses_in(name, own) for name, own in mutated.items() if name != STATISTICS]
        return ModelOutput(logits, mutated.get(STATISTICS), jax.tree.leaves(sown))

    return PureModule(init, apply)


def _explaining_modes(what: str, run: Callable[[], Any]) -> Any:
    try:
        return run()
    except (flax.errors.ModifyScopeVariableError, flax.errors.InvalidRngError) as error:
        raise InputError(
            f"{what} draws or changes its state where it may not: only while training, and only "
            f"{STATISTICS}. Give __call__ an argument `train`, and pass `not train` to BatchNorm "
            f"and Dropout. Flax says: {str(error).partition(' (https')[0]}"
        ) from error


def _reseeded(streams: Any, key: PRNGKeyArray) -> Any:
    leaves, structure = jax.tree.flatten(streams)
    fresh = (
        jax.random.split(jax.random.fold_in(key, number), leaf.shape)
        if is_key(leaf)
        else jnp.zeros_like(leaf)
        for number, leaf in enumerate(leaves)
    )
    return jax.tree.unflatten(structure, fresh)


def _from_nnx(what: str, module: Any, build: Callable[[PRNGKeyArray], Any]) -> PureModule:
    from flax import nnx

    def split(module: Any) -> tuple[Any, Any, dict[str, Any]]:
        graph, streams, *states = nnx.split(module, nnx.RngState, nnx.Param, nnx.BatchStat, ...)
        return graph, streams, dict(zip((PARAMETERS, STATISTICS, "constants"), states, strict=True))

    def variables_of(module: Any) -> Variables:
        states = split(module)[2].items()
        return {name: nnx.to_pure_dict(state) for name, state in states if jax.tree.leaves(state)}

    graph, streams, states = split(module)
    first_paths = {path for path, _ in nnx.to_flat_state(states["constants"])}
    arguments = _arguments_of(module.__call__)

    def apply(variables: Variables, inputs: Array, key: PRNGKeyArray | None) -> ModelOutput:
        training, key = key is not None, jax.random.key(0) if key is None else key
        held_key, passed_key = jax.random.split(key)
        filled = (
            jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(variables.get(name)))
            for name, state in states.items()
        )
        live = nnx.merge(graph, _reseeded(streams, held_key), *filled)
        (live.train if training else live.eval)()
        passed = {"rngs": nnx.Rngs(passed_key)} if "rngs" in arguments else {}
        logits = live(inputs, **_mode(arguments, training), **passed)
        before, losses = set(map(id, jax.tree.leaves(variables.get("constants")))), []
        for path, variable in nnx.to_flat_state(split(live)[2]["constants"]):
            new = [leaf for leaf in jax.tree.leaves(variable) if id(leaf) not in before]
            if _is_loss(path[-1], getattr(variable, "type", type(variable)).__name__):
                losses += new
            elif new and path in first_paths:
                note(f"{what} changes a variable other than a Param or BatchStat, to no effect")
        return ModelOutput(logits, variables_of(live).get(STATISTICS) if training else None, losses)

    return PureModule(lambda key, inputs: variables_of(build(key)), apply)


def _nnx_module() -> Any:
    """Return `nnx.Module` if nnx is imported. Only a user who has imported it can have one."""
    return getattr(sys.modules.get("flax.nnx"), "Module", ())


def _constructors_arguments(model: Any) -> dict[str, inspect.Parameter]:
    """Return a constructor's parameters, which the metaclass of an nnx module hides."""
    filled = functools.partial(model)
    if not (inspect.isclass(filled.func) and issubclass(filled.func, _nnx_module())):
        return _arguments_of(model)
    return _arguments_of(
        functools.partial(filled.func.__init__, None, *filled.args, **filled.keywords)
    )


def _instantiate(what: str, model: Any, classes: int, key: PRNGKeyArray) -> Any:
    """Return the module that `model` is or constructs.

    A constructor gets `rngs` if it names them, and the number of classes if it has a place for
    that.
    """
    if isinstance(model, (nn.Module, _nnx_module())) or not callable(model):
        return model
    arguments = _constructors_arguments(model)
    if "rngs" not in arguments:
        return checked_call(what, model, **{"classes": classes} if arguments else {})
    from flax import nnx

    named = (a for a in arguments.values() if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY))
    free = [
        a.name for a in named if a.name != "rngs" and (a.default is a.empty or a.name in _CLASSES)
    ]
    if len(free) > 1:
        raise InputError(
            f"{what} needs {', '.join(free)}, but gets only the classes and rngs. Fill in the "
            f"others with functools.partial"
        )
    return checked_call(what, lambda: model(**dict.fromkeys(free, classes), rngs=nnx.Rngs(key)))


def pure_functions(what: str, model: Any, classes: int) -> PureModule:
    """Return the pure functions of a module, or of a constructor of one.

    `what` names it in errors.
    """
    module = _instantiate(what, model, classes, jax.random.key(0))
    if isinstance(module, nn.Module):
        return _from_linen(what, module)
    if isinstance(module, _nnx_module()):
        return _from_nnx(what, module, lambda key: _instantiate(what, model, classes, key))
    raise InputError(
        f"{what} must be a flax.linen or flax.nnx Module, or make one from the number of classes"
    )
