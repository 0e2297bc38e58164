"""Who holds which training samples, as a pure function of a key."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jdtfl.data.dataset import Dataset
from jdtfl.numerics.batching import along_clients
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


def _rounded(shares: Float[Array, "C"], size: Scalar) -> Int[Array, "C"]:
    """Whole counts in proportion to `shares` that add up to `size`."""
    running = jnp.cumsum(shares)
    edges = jnp.round(running / running[-1] * size.astype(shares.dtype)).astype(jnp.int32)
    return jnp.diff(edges, prepend=0)


def _few_labels(
    key: PRNGKeyArray, sizes: Int[Array, "M"], available: Int[Array, "C"], labels_each: int
) -> Int[Array, "M C"]:
    """Each client has `labels_each` classes in equal parts, and the classes are used evenly."""
    classes = len(available)
    per_deal = max(classes // labels_each, 1)
    deals = jax.random.split(key, -(-len(sizes) // per_deal))
    places = jax.vmap(lambda key: jax.random.permutation(key, classes))(deals)
    client = jnp.arange(len(sizes))
    holds = places[client // per_deal] // labels_each == (client % per_deal)[:, None]
    return jax.vmap(_rounded)(holds.astype(jnp.float32), sizes)


def _dirichlet(
    key: PRNGKeyArray, sizes: Int[Array, "M"], available: Int[Array, "C"], alpha: Scalar
) -> Int[Array, "M C"]:
    """Class shares from Dirichlet(alpha). Once a class runs out, a client takes its next best."""
    # In logarithms, because at a tiny alpha every gamma draw underflows.
    log_shares = jax.random.loggamma(
        key, alpha, (len(sizes), len(available)), jnp.result_type(alpha)
    )

    def take(left: Array, client: tuple[Array, Array]) -> tuple[Array, Array]:
        log_share, size = client
        taken = jnp.minimum(_rounded(jax.nn.softmax(log_share), size), left)
        liked = jnp.argsort(-log_share)
        room = (left - taken)[liked]
        extra = jnp.clip(size - taken.sum(dtype=jnp.int32) - (jnp.cumsum(room) - room), 0, room)
        taken = taken.at[liked].add(extra)
        return left - taken, taken

    return along_clients(take, available, (log_shares, sizes))[1]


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
    unmet = jnp.maximum(counts.sum(0) - available, 0).sum().astype(shortfall.dtype)

    # Line the pool up by class. Within a class the clients follow one another, then the unused.
    unused = jnp.maximum(available - counts.sum(0, dtype=jnp.int32), 0)
    ends = jnp.cumsum(jnp.vstack([counts, unused[None]]).T.ravel())
    stretch = jnp.searchsorted(ends, jnp.arange(len(pool), dtype=ends.dtype), side="right")
    owner = stretch % (len(sizes) + 1)
    owner = jnp.zeros_like(owner).at[jnp.argsort(labels)].set(owner)
    if settings.partition == "dirichlet" or settings.resolved("labels_per_client") > 1:
        # Each class comes from a stretch of the pool of its own, so its order would give runs.
        mixed = jax.random.permutation(jax.random.fold_in(key, 2), len(pool))
        pool, owner = pool[mixed], owner[mixed]
    return Partition(
        pool[jnp.argsort(owner)], first, sizes, validation, jnp.maximum(shortfall, unmet)
    )
