"""Parts with a memory, which training carries from round to round."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdtfl.settings.errors import InputError

# Each `Stateful` part's state, by the name of its setting. Calling the part replaces its entry.
Memory = dict[str, Any]

REMEMBERING = ("selection", "scheme", "attack", "defence", "fading", "compressor")


@dataclasses.dataclass(frozen=True)
class Stateful:
    """A selection policy, scheme, attack, defence, fading model or compressor that remembers.

    Attributes:
        init: (settings) → the first state, a pytree of arrays. Here `settings.parameter_count` is
            the length P of an update.
        step: (state, *the part's usual arguments) → (the next state, the part's usual answer).
    """

    init: Callable[[Any], Any]
    step: Callable[..., tuple[Any, Any]]

    def __post_init__(self) -> None:
        if not (callable(self.init) and callable(self.step)):
            raise InputError("Stateful takes two functions: init(settings) and step(state, ...)")
        if stateful_in(self.step) or any(hasattr(self.step, name) for name in _WRAPPED):
            outer = type(self.step).__name__
            raise InputError(f"Stateful takes a plain step. Wrap it as {outer}(Stateful(...))")


_WRAPPED = ("allocate", "craft", "judge")  # the functions of a `Scheme`, `Attack` and `Defence`


def stateful_in(part: Any) -> Stateful | None:
    candidates = (part, *(getattr(part, name, None) for name in _WRAPPED))
    return next((each for each in candidates if isinstance(each, Stateful)), None)


def _as_array(what: str, leaf: Any) -> jax.Array:
    if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
        raise InputError(f"the state of {what} must hold arrays and numbers only, not {leaf!r}")
    array = jnp.asarray(leaf)
    # A Python number's weak type would not survive a checkpoint.
    return array.astype(array.dtype) if getattr(array, "weak_type", False) else array


def checked_state(what: str, state: Any) -> Any:
    return jax.tree.map(lambda leaf: _as_array(what, leaf), state)


def _holds(kind: Any, other: Any) -> bool:
    """Whether values of the type `other` lose no more than precision as `kind`."""
    families = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)
    own, theirs = ([jnp.issubdtype(each, f) for f in families] for each in (kind, other))
    return kind == other or (any(own) and any(theirs) and own.index(True) >= theirs.index(True))


def next_state(what: str, state: Any, last: Any) -> Any:
    """`state` in the types of the `last` one, once it has that one's structure and shapes."""
    found, wanted = map(jax.tree.structure, (state, last))
    if len({found, wanted}) > 1:
        raise InputError(f"the state of {what} changes its structure from {wanted} to {found}")

    def conformed(path: Any, new: jax.Array, old: jax.Array) -> jax.Array:
        if new.shape != old.shape or not _holds(old.dtype, new.dtype):
            raise InputError(
                f"state{jax.tree_util.keystr(path)} of {what} is {old.dtype} of shape {old.shape} "
                f"from init, but {new.dtype} of shape {new.shape} from step: they must agree"
            )
        return new if new.dtype == old.dtype else new.astype(old.dtype)

    return jax.tree_util.tree_map_with_path(conformed, checked_state(what, state), last)
