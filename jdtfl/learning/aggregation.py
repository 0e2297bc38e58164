"""The server's side of a round: judge the uploads, train the twin, and move the global model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.learning.defences import defence_of
from jdtfl.learning.optimisers import server_step
from jdtfl.learning.trainers import Shares, Trained, Trainers, in_form_of, moved
from jdtfl.learning.uploads import Uploads, weighted_mean
from jdtfl.learning.world import State, round_key
from jdtfl.numerics.streams import Purpose
from jdtfl.settings.stateful import Memory


class Twin(NamedTuple):
    trained: Trained
    weight: Scalar  # its samples, or zero if it has none


class Aggregate(NamedTuple):
    update: Float[Array, "P"]
    exists: Scalar  # False in a round with nothing to aggregate
    accepted: Bool[Array, " _"]  # the clients' uploads, and last the twin's update
    twin_share: Scalar


def _twin(trainers: Trainers, shares: Shares, pooled: Bool[Array, "N"]) -> Twin:
    samples = shares.mapped.astype(trainers.network.dtype) + trainers.settings.twin_size_error
    has_samples = (pooled & (shares.mapped > 0)).any()
    weight = jnp.where(has_samples, jnp.where(pooled, samples, 0).sum(), 0)
    return Twin(trainers.twin(shares, pooled), weight)


def _with_twin(uploads: Uploads, row: Float[Array, "P"], weight: Scalar, number: int) -> Any:
    """Return `Uploads` of N + 1 rows, with the twin's `row` last, under this client `number`."""
    last = Uploads(row, weight, weight > 0, jnp.int32(number))
    joined = jax.tree.map(lambda rows, own: jnp.concatenate([rows, own[None]]), uploads, last)
    return joined.only(joined.present)


def _share_of_last(weights: Float[Array, " _"]) -> Scalar:
    return weights[-1] / jnp.where(weights.sum() > 0, weights.sum(), 1)


def _twin_averaged_in(
    uploads: Uploads,
    accepted: Bool[Array, "N"],
    own_update: Float[Array, "P"] | None,
    local_samples: Scalar,
    twin: Twin,
) -> Aggregate:
    """Return (3), divided by the weights of what is really aggregated.

    A defence that accepts nobody may still have an update of its own. That stands for all the
    `local_samples` of the round.
    """
    weight = jnp.where(accepted, uploads.weights, 0).sum()
    if own_update is not None:
        stands_alone = ~accepted.any() & (own_update != 0).any()
        weight = jnp.where(stands_alone, jnp.maximum(local_samples, 1).astype(weight.dtype), weight)
    updates = [uploads.mean(accepted) if own_update is None else own_update, twin.trained.update]
    weights = jnp.stack([weight, twin.weight])
    return Aggregate(
        weighted_mean(jnp.stack(updates), weights),
        weights.sum() > 0,
        jnp.append(accepted, twin.weight > 0),
        _share_of_last(weights),
    )


def _twin_among_uploads(
    rows: Uploads, accepted: Bool[Array, "N"], own_update: Float[Array, "P"] | None
) -> Aggregate:
    """A rule with an update of its own is taken to count all its accepted `rows` alike."""
    if own_update is None:
        weights = jnp.where(accepted, rows.weights, 0)
        return Aggregate(rows.mean(accepted), weights.sum() > 0, accepted, _share_of_last(weights))
    exists = accepted.any() | (own_update != 0).any()
    share = _share_of_last(accepted.astype(own_update.dtype))
    return Aggregate(own_update, exists, accepted, share)


def aggregate(
    trainers: Trainers,
    trained: Trained,
    shares: Shares,
    uploads: Uploads,
    straggled: Bool[Array, "N"],
    memory: Memory,
) -> tuple[State, Aggregate]:
    """Return the state with its next model, and what that was moved by."""
    state, settings, defence = trainers.state, trainers.settings, defence_of(trainers.settings)
    trusted = state.history.positive_share()[shares.client] > 0.5
    if settings.defence == "oracle":
        trusted, uploads = ~shares.poisoned, uploads.only(uploads.present & ~shares.poisoned)
    statistics = None
    if trained.statistics is not None:
        statistics = uploads._replace(updates=trained.statistics).only(uploads.present)

    def judge(rows: Uploads, statistics: Uploads | None) -> tuple[Array, Array | None]:
        key = round_key(trainers.world, state, Purpose.DEFENCE)
        return defence(key, rows, trainers.server(statistics), settings, memory)

    def statistics_with(twin: Twin) -> Uploads | None:
        if statistics is None or twin.trained.statistics is None:
            return None
        return _with_twin(statistics, twin.trained.statistics, twin.weight, settings.clients)

    if defence.sees_twin:
        twin = _twin(trainers, shares, uploads.present | (straggled & trusted))
        rows = _with_twin(uploads, twin.trained.update, twin.weight, settings.clients)
        combined = _twin_among_uploads(rows, *judge(rows, statistics_with(twin)))
    else:
        accepted, own_update = judge(uploads, statistics)
        twin = _twin(trainers, shares, accepted | (straggled & trusted))
        local_samples = jnp.where(uploads.present | straggled, shares.local, 0).sum()
        combined = _twin_averaged_in(uploads, accepted, own_update, local_samples, twin)

    update = in_form_of(state.parameters, combined.update)
    parameters, server = server_step(
        state.parameters, update, state.server, combined.exists, settings
    )
    if changes := statistics_with(twin):
        state = state._replace(statistics=moved(state.statistics, changes.mean(combined.accepted)))
    # By the longest training, so that no trainer ever sees a schedule go back.
    both = zip(trained.clocks, twin.trained.clocks, strict=True)
    clocks = [jnp.maximum(clients.max(0), own) for clients, own in both]
    return state._replace(parameters=parameters, server=server, clocks=clocks), combined
