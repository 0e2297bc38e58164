"""Who holds which training samples, as a pure function of a key."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jdtfl.data.dataset import Dataset
from jdtfl.settings import InputError, Settings
from jdtfl.settings.implied import gives_sizes
from jdtfl.settings.parts import shaped
from jdtfl.settings.watched import call_part


class Partition(NamedTuple):
    """Client m holds the samples `order[first[m] : first[m] + sizes[m]]`, in a random order."""

    order: Int[Array, " _"]
    first: Int[Array, "M"]
    sizes: Int[Array, "M"]
    validation: Int[Array, "V"]  # the server's samples, which no client has
    shortfall: Scalar  # samples that the data set lacks; of a user's own partition, any misfits


def _rounded(shares: Float[Array, "C"], size: Scalar, offset: Any = 0) -> Int[Array, "C"]:
    """Return whole counts in proportion to `shares` that add up to `size`.

    With an `offset` that is uniform from −½ to ½, every count is right on average.
    """
    running = jnp.cumsum(shares)
    edges = jnp.round(running / running[-1] * size.astype(shares.dtype) + offset).astype(jnp.int32)
    edges = jnp.where(running < running[-1], jnp.clip(edges, 0, size), size)
    # A running sum that is added up in parallel may fall by a rounding error.
    return jnp.diff(jax.lax.cummax(edges), prepend=0)


def _few_labels(
    key: PRNGKeyArray, sizes: Int[Array, "M"], available: Int[Array, "C"], labels_each: int
) -> Int[Array, "M C"]:
    """Give each client `labels_each` classes in equal parts, and use the classes evenly.

    A class with too few samples left is replaced by the least used one that has enough. If none
    has, the client takes the largest remainders, and so may hold more classes.
    """
    classes = len(available)
    per_deal = max(classes // labels_each, 1)
    deals = jax.random.split(key, -(-len(sizes) // per_deal))
    places = jax.vmap(lambda key: jax.random.permutation(key, classes))(deals)
    number = jnp.arange(len(sizes))
    dealt = places[number // per_deal] // labels_each == (number % per_deal)[:, None]

    def take(left: Array, client: tuple[Array, Array]) -> tuple[Array, Array]:
        own, size = client
        suffices = left >= jnp.where(
            own, _rounded(own.astype(jnp.float32), size), -(-size // labels_each)
        )
        liked = jnp.lexsort(
            (jnp.where(suffices, available - left, -left), ~(own & suffices), ~suffices)
        )
        held = jnp.zeros(classes, jnp.float32).at[liked[:labels_each]].set(1)
        taken = jnp.minimum(_rounded(held, size), left)
        room = (left - taken)[liked]
        extra = jnp.clip(size - taken.sum(dtype=jnp.int32) - (jnp.cumsum(room) - room), 0, room)
        taken = taken.at[liked].add(extra)
        return left - taken, taken

    # The order is random, so that a client's number does not decide what is left for it.
    queue = jax.random.permutation(jax.random.fold_in(key, 2**31), len(sizes))
    _, counts = jax.lax.scan(take, available, (dealt[queue], sizes[queue]))
    return jnp.zeros_like(counts).at[queue].set(counts)


def _dirichlet(
    key: PRNGKeyArray, sizes: Int[Array, "M"], available: Int[Array, "C"], alpha: Scalar
) -> Int[Array, "M C"]:
    """Draw each client's class shares from Dirichlet(α·C·p), where p are the data's own shares.

    All clients ask at once. A class that cannot meet the demand serves each in proportion to what
    it asks, and they ask the remaining classes for the rest.
    """
    shares_key, rounding_key = jax.random.split(key)
    shape, dtype = (len(sizes), len(available)), jnp.result_type(alpha)
    frequency = jnp.maximum(available, 1).astype(dtype)
    concentration = jnp.broadcast_to(alpha * frequency / frequency.mean(), shape)
    # In logarithms, because at a tiny alpha every gamma draw underflows.
    log_shares = jax.random.loggamma(shares_key, concentration, dtype=dtype)

    def lacking_and_left(counts: Array) -> tuple[Array, Array]:
        return sizes - counts.sum(1, dtype=jnp.int32), available - counts.sum(0, dtype=jnp.int32)

    def can_go_on(state: tuple[Array, Array]) -> Array:
        lacking, left = lacking_and_left(state[1])
        return (lacking > 0).any() & (left > 0).any()

    def ask(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, counts = state
        lacking, left = lacking_and_left(counts)
        offsets = jax.random.uniform(jax.random.fold_in(rounding_key, step), (sum(shape),), dtype)
        of_clients, of_classes = jnp.split(offsets - 0.5, [len(sizes)])
        shares = jax.nn.softmax(jnp.where(left[None] > 0, log_shares, -jnp.inf))
        asked = jax.vmap(_rounded)(shares, lacking, of_clients)
        rationed = jax.vmap(_rounded, (1, 0, 0), 1)(asked.astype(dtype), left, of_classes)
        is_scarce = asked.sum(0, dtype=jnp.int32) > left
        return step + 1, counts + jnp.where(is_scarce[None], jnp.minimum(rationed, asked), asked)

    return jax.lax.while_loop(can_go_on, ask, (jnp.int32(0), jnp.zeros(shape, jnp.int32)))[1]


def _as_given(
    key: PRNGKeyArray, shuffled: Int[Array, "S"], data: Dataset, settings: Settings
) -> Partition:
    """The server validates on samples that have no client, and then on any but a client's last."""
    what, clients = f"the clients from partition {settings.partition}", settings.clients
    if settings.partition != "natural":
        owner = call_part("partition", {}, settings, key=key, labels=jnp.asarray(data.train_labels))
    elif data.owners is None:
        raise InputError("partition natural needs data that names its clients")
    else:
        owner = jnp.where(data.owners < clients, data.owners, -1)
    if jnp.issubdtype(getattr(owner, "dtype", int), jnp.floating):
        raise InputError(f"{what} must be integers, not {owner.dtype}")
    owner = shaped(what, owner, shuffled.shape, jnp.int32)[shuffled]
    strays, is_held = (owner >= clients).sum(), (owner >= 0) & (owner < clients)
    owner, place = jnp.where(is_held, owner, clients), jnp.arange(len(owner), dtype=jnp.int32)
    is_last = place == jax.ops.segment_max(place, owner, clients + 1)[owner]
    reluctance = jnp.where(is_held, 1 + is_last.astype(jnp.int32), 0)
    taken, pool = jnp.split(jnp.argsort(reluctance), [settings.validation_samples])
    sizes = jnp.bincount(owner[pool], length=clients + 1)[:clients].astype(jnp.int32)
    lacking = jnp.maximum(settings.resolved("selected") - (sizes > 0).sum(), 0)
    order, misfits = shuffled[pool[jnp.argsort(owner[pool])]], strays + lacking
    return Partition(
        order, jnp.cumsum(sizes) - sizes, sizes, shuffled[taken], misfits.astype(jnp.float32)
    )


def partition(
    key: PRNGKeyArray, sizes: Int[Array, "M"], data: Dataset, settings: Settings
) -> Partition:
    """Cut off the validation set, then give the clients `sizes` samples each, without overlap."""
    shuffle_key, class_key = jax.random.split(key)
    shuffled = jax.random.permutation(
        shuffle_key, jnp.arange(len(data.train_labels), dtype=jnp.int32)
    )
    if gives_sizes(settings):
        return _as_given(class_key, shuffled, data, settings)
    validation, pool = jnp.split(shuffled, [settings.validation_samples])
    first = jnp.cumsum(sizes) - sizes
    shortfall = jnp.maximum(sizes.astype(jnp.float32).sum() - len(pool), 0)
    if settings.partition == "iid":
        return Partition(pool, first, sizes, validation, shortfall)

    labels = jnp.asarray(data.train_labels)[pool]
    available = jnp.bincount(labels, length=len(data.class_counts)).astype(jnp.int32)
    if settings.partition == "dirichlet":
        counts = _dirichlet(class_key, sizes, available, jnp.asarray(settings.dirichlet_alpha))
    else:
        counts = _few_labels(class_key, sizes, available, settings.resolved("labels_per_client"))

    # Line the pool up by class. Within a class the clients follow one another, then the unused.
    unused = available - counts.sum(0, dtype=jnp.int32)
    ends = jnp.cumsum(jnp.vstack([counts, unused[None]]).T.ravel())
    stretch = jnp.searchsorted(ends, jnp.arange(len(pool), dtype=ends.dtype), side="right")
    owner = stretch % (len(sizes) + 1)
    owner = jnp.zeros_like(owner).at[jnp.argsort(labels)].set(owner)
    if settings.partition == "dirichlet" or settings.resolved("labels_per_client") > 1:
        # Each class comes from a stretch of the pool of its own, so its order would give runs.
        mixed = jax.random.permutation(jax.random.fold_in(key, 2), len(pool))
        pool, owner = pool[mixed], owner[mixed]
    return Partition(pool[jnp.argsort(owner)], first, sizes, validation, shortfall)
