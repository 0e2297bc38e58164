"""The partition of the training samples among the clients, as a pure function of a key."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jdtfl.settings import InputError, Settings
from jdtfl.settings.parts import checked_array
from jdtfl.settings.tracked_settings import call_part
from jdtfl.settings.values import partition_sets_sizes


class DataArrays(Protocol):
    """The arrays of a data set that learning reads. Any pytree with these attributes will do."""

    @property
    def train_images(self) -> Any:
        """The training samples, as (samples, height, width, channels)."""

    @property
    def train_labels(self) -> Any:
        """Their classes, counted from 0."""

    @property
    def test_images(self) -> Any:
        """The test samples, in the same form."""

    @property
    def test_labels(self) -> Any:
        """Their classes."""

    @property
    def class_counts(self) -> Any:
        """The number of training samples in each class."""

    @property
    def pixel_mean(self) -> Any:
        """Each channel's mean, on the scale from 0 to 1."""

    @property
    def pixel_std(self) -> Any:
        """Each channel's standard deviation on that scale."""

    @property
    def owners(self) -> Any:
        """Each training sample's client if the data names them, or None."""


class Partition(NamedTuple):
    """The split of the training set. Client m holds `order[first[m] : first[m] + sizes[m]]`.

    Attributes:
        order: The indices of the samples, client by client and in a random order within each.
        first: Where each client's samples begin in `order`.
        sizes: Each client's number D of samples.
        validation: The indices of the server's validation samples, which no client holds.
        shortfall: The number of samples that the data set lacks. For a user's own partition, it
            counts ids out of range and clients that are missing. A valid run has 0.
    """

    order: Int[Array, " _"]
    first: Int[Array, "M"]
    sizes: Int[Array, "M"]
    validation: Int[Array, "V"]
    shortfall: Scalar


def _apportion(shares: Float[Array, "C"], size: Scalar, offset: Any = 0) -> Int[Array, "C"]:
    """Return whole counts in proportion to `shares` that add up to `size`.

    With an `offset` that is uniform from −½ to ½, every count is right on average.
    """
    running = jnp.cumsum(shares)
    edges = jnp.round(running / running[-1] * size.astype(shares.dtype) + offset).astype(jnp.int32)
    edges = jnp.where(running < running[-1], jnp.clip(edges, 0, size), size)
    # A running sum that is added up in parallel may fall by a rounding error.
    return jnp.diff(jax.lax.cummax(edges), prepend=0)


def _label_skew_counts(
    key: PRNGKeyArray, sizes: Int[Array, "M"], available: Int[Array, "C"], labels_each: int
) -> Int[Array, "M C"]:
    """Give each client `labels_each` classes in equal parts, and use the classes evenly.

    A class with too few samples left is replaced by the least used one that has enough. If none
    has, the client takes the largest remainders, and so may hold more classes.
    """
    classes = len(available)
    clients_per_permutation = max(classes // labels_each, 1)
    keys = jax.random.split(key, -(-len(sizes) // clients_per_permutation))
    places = jax.vmap(lambda key: jax.random.permutation(key, classes))(keys)
    number = jnp.arange(len(sizes))
    assigned = (
        places[number // clients_per_permutation] // labels_each
        == (number % clients_per_permutation)[:, None]
    )

    def take(left: Array, client: tuple[Array, Array]) -> tuple[Array, Array]:
        own, size = client
        suffices = left >= jnp.where(
            own, _apportion(own.astype(jnp.float32), size), -(-size // labels_each)
        )
        preference = jnp.lexsort(
            (jnp.where(suffices, available - left, -left), ~(own & suffices), ~suffices)
        )
        held = jnp.zeros(classes, jnp.float32).at[preference[:labels_each]].set(1)
        taken = jnp.minimum(_apportion(held, size), left)
        remaining = (left - taken)[preference]
        extra = jnp.clip(
            size - taken.sum(dtype=jnp.int32) - (jnp.cumsum(remaining) - remaining), 0, remaining
        )
        taken = taken.at[preference].add(extra)
        return left - taken, taken

    # The order is random, so that a client's number does not decide what is left for it.
    order = jax.random.permutation(jax.random.fold_in(key, 2**31), len(sizes))
    _, counts = jax.lax.scan(take, available, (assigned[order], sizes[order]))
    return jnp.zeros_like(counts).at[order].set(counts)


def _dirichlet_counts(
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

    def has_demand(state: tuple[Array, Array]) -> Array:
        lacking, left = lacking_and_left(state[1])
        return (lacking > 0).any() & (left > 0).any()

    def request(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, counts = state
        lacking, left = lacking_and_left(counts)
        offsets = jax.random.uniform(jax.random.fold_in(rounding_key, step), (sum(shape),), dtype)
        of_clients, of_classes = jnp.split(offsets - 0.5, [len(sizes)])
        shares = jax.nn.softmax(jnp.where(left[None] > 0, log_shares, -jnp.inf))
        requested = jax.vmap(_apportion)(shares, lacking, of_clients)
        rationed = jax.vmap(_apportion, (1, 0, 0), 1)(requested.astype(dtype), left, of_classes)
        is_scarce = requested.sum(0, dtype=jnp.int32) > left
        return step + 1, counts + jnp.where(
            is_scarce[None], jnp.minimum(rationed, requested), requested
        )

    return jax.lax.while_loop(has_demand, request, (jnp.int32(0), jnp.zeros(shape, jnp.int32)))[1]


def _given_partition(
    key: PRNGKeyArray, shuffled: Int[Array, "S"], data: DataArrays, settings: Settings
) -> Partition:
    """Return the partition that a user's function or the data's own client ids give.

    The validation set takes the samples without a client first, and never a client's last sample
    unless it must.
    """
    what, clients = f"the clients from partition {settings.partition}", settings.clients
    if settings.partition != "natural":
        owner = call_part("partition", {}, settings, key=key, labels=jnp.asarray(data.train_labels))
    elif data.owners is None:
        raise InputError("partition natural needs data that names its clients")
    else:
        owner = jnp.where(data.owners < clients, data.owners, -1)
    if jnp.issubdtype(getattr(owner, "dtype", int), jnp.floating):
        raise InputError(f"{what} must be integers, not {owner.dtype}")
    owner = checked_array(what, owner, shuffled.shape, jnp.int32)[shuffled]
    out_of_range, is_held = (owner >= clients).sum(), (owner >= 0) & (owner < clients)
    owner, place = jnp.where(is_held, owner, clients), jnp.arange(len(owner), dtype=jnp.int32)
    is_last = place == jax.ops.segment_max(place, owner, clients + 1)[owner]
    priority = jnp.where(is_held, 1 + is_last.astype(jnp.int32), 0)
    taken, pool = jnp.split(jnp.argsort(priority), [settings.validation_samples])
    sizes = jnp.bincount(owner[pool], length=clients + 1)[:clients].astype(jnp.int32)
    lacking = jnp.maximum(settings.resolved("selected") - (sizes > 0).sum(), 0)
    order, problems = shuffled[pool[jnp.argsort(owner[pool])]], out_of_range + lacking
    return Partition(
        order, jnp.cumsum(sizes) - sizes, sizes, shuffled[taken], problems.astype(jnp.float32)
    )


def partition(
    key: PRNGKeyArray, sizes: Int[Array, "M"], data: DataArrays, settings: Settings
) -> Partition:
    """Set the validation samples aside, and split the others among the clients without overlap.

    Args:
        key: A random key.
        sizes: Each client's number of samples, unless the partition sets them itself.
        data: The data set.
        settings: They choose the `partition`: IID, by label, Dirichlet, natural or a user's own.
    """
    shuffle_key, class_key = jax.random.split(key)
    shuffled = jax.random.permutation(
        shuffle_key, jnp.arange(len(data.train_labels), dtype=jnp.int32)
    )
    if partition_sets_sizes(settings):
        return _given_partition(class_key, shuffled, data, settings)
    validation, pool = jnp.split(shuffled, [settings.validation_samples])
    first = jnp.cumsum(sizes) - sizes
    shortfall = jnp.maximum(sizes.astype(jnp.float32).sum() - len(pool), 0)
    if settings.partition == "iid":
        return Partition(pool, first, sizes, validation, shortfall)

    labels = jnp.asarray(data.train_labels)[pool]
    available = jnp.bincount(labels, length=len(data.class_counts)).astype(jnp.int32)
    if settings.partition == "dirichlet":
        counts = _dirichlet_counts(
            class_key, sizes, available, jnp.asarray(settings.dirichlet_alpha)
        )
    else:
        counts = _label_skew_counts(
            class_key, sizes, available, settings.resolved("labels_per_client")
        )

    # Sort the pool by class. Within a class the clients follow one another, then the unused.
    unused = available - counts.sum(0, dtype=jnp.int32)
    ends = jnp.cumsum(jnp.vstack([counts, unused[None]]).T.ravel())
    segment = jnp.searchsorted(ends, jnp.arange(len(pool), dtype=ends.dtype), side="right")
    owner = segment % (len(sizes) + 1)
    owner = jnp.zeros_like(owner).at[jnp.argsort(labels)].set(owner)
    if settings.partition == "dirichlet" or settings.resolved("labels_per_client") > 1:
        # Without this shuffle, a client's samples would be ordered by class.
        mixed = jax.random.permutation(jax.random.fold_in(key, 2), len(pool))
        pool, owner = pool[mixed], owner[mixed]
    return Partition(pool[jnp.argsort(owner)], first, sizes, validation, shortfall)
