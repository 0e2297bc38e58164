"""Training one model on samples that are named by their index.

Nothing is copied for a client: a loop of as many steps as it needs reads its batches from the
data set, and masks the padding of the last one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jdtfl.learning.accumulation import with_accumulated_applied
from jdtfl.learning.network import Network
from jdtfl.learning.optimisers import optimiser_of, started
from jdtfl.learning.world import State
from jdtfl.numerics.loops import gcd, in_epochs
from jdtfl.numerics.streams import Purpose, subkey
from jdtfl.settings import Settings

# From places 0, 1, ... among a trainer's samples to their pixels, from 0 to 1, and labels.
Fetch = Callable[[Array], tuple[Array, Array]]

_STRIDE_CANDIDATES = 32


class Shuffle(NamedTuple):
    """The permutation i → (offset + stride·i) mod count, which needs no array of that length.

    The samples already stand in a random order, so this only has to vary the batches.
    """

    size: Scalar
    stride: Scalar
    offset: Scalar

    @classmethod
    def draw(cls, key: PRNGKeyArray, size: Array) -> "Shuffle":
        size = jnp.maximum(size, 1).astype(jnp.uint32)
        draws = jax.random.bits(key, (_STRIDE_CANDIDATES + 1,), jnp.uint32)
        # Short strides would fill a batch from one client of the twin's pool.
        strides = jnp.append(size // 8 + draws[1:] % (size - size // 4), jnp.uint32(1))
        return cls(size, strides[jnp.argmax(gcd(strides, size) == 1)], draws[0] % size)

    def __call__(self, places: Array) -> Array:
        # A byte of the place at a time, so that the product fits 32 bits.
        places, product = places.astype(jnp.uint32), jnp.uint32(0)
        for shift in (16, 8, 0):
            product = (product * 256 + self.stride * ((places >> shift) & 255)) % self.size
        return ((product + self.offset) % self.size).astype(jnp.int32)


def cross_entropy(logits: Float[Array, "S C"], labels: Int[Array, "S"]) -> Float[Array, "S"]:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels)


def mean_loss(losses: Float[Array, "S"], real: Bool[Array, "S"]) -> Scalar:
    """Of the samples that are `real`, and not padding."""
    return jnp.where(real, losses, 0).sum() / jnp.maximum(real.sum(dtype=losses.dtype), 1)


class Fitted(NamedTuple):
    parameters: Any
    statistics: Any
    optimiser: Any  # its state
    summed_loss: Scalar | None  # over the samples of every step, if the run keeps a ledger


def fit(
    key: PRNGKeyArray,
    state: State,
    fetch: Fetch,
    count: Scalar,
    network: Network,
    settings: Settings,
) -> Fitted:
    """`local_epochs` passes of mini-batch descent over `count` samples, from the global model."""
    optimiser, size = optimiser_of(settings), settings.batch_size

    def begin(epoch: Array) -> tuple[Shuffle, PRNGKeyArray | None]:
        own = jax.random.fold_in(key, epoch)
        return Shuffle.draw(own, count), subkey(own, Purpose.DROPOUT) if network.is_own else None

    def step(epoch: tuple[Shuffle, PRNGKeyArray | None], batch: Array, last: Fitted) -> Fitted:
        (shuffle, epoch_key), places = epoch, batch * size + jnp.arange(size, dtype=jnp.int32)
        # The padding repeats the trainer's own samples, so it does batch statistics no harm.
        (pixels, labels), real = fetch(shuffle(places)), places < count
        step_key = None if epoch_key is None else subkey(epoch_key, batch)

        def loss_of(parameters: Any) -> tuple[Scalar, Any]:
            variables = state.variables(parameters, last.statistics)
            logits, statistics, sown = network.apply(variables, pixels, step_key)
            return mean_loss(sum(sown, cross_entropy(logits, labels)), real), statistics

        (loss, statistics), gradient = jax.value_and_grad(loss_of, has_aux=True)(last.parameters)
        if "proximal_weight" in settings.nonzero:
            gradient = jax.tree.map(
                lambda slope, own, shared: slope + settings.proximal_weight * (own - shared),
                *(gradient, last.parameters, state.parameters),
            )
        update, memory = optimiser.update(gradient, last.optimiser, last.parameters)
        summed = last.summed_loss
        summed = None if summed is None else summed + loss * real.sum(dtype=loss.dtype)
        return Fitted(optax.apply_updates(last.parameters, update), statistics, memory, summed)

    memory = started(optimiser.init(state.parameters), state.clocks, subkey(key, Purpose.DROPOUT))
    no_loss = None if state.ledger is None else jnp.zeros((), network.dtype)
    end = in_epochs(
        settings.local_epochs,
        begin,
        step,
        (count + size - 1) // size,
        Fitted(state.parameters, state.statistics, memory, no_loss),
    )
    parameters, memory = with_accumulated_applied(optimiser, end.parameters, end.optimiser)
    return end._replace(parameters=parameters, optimiser=memory)
