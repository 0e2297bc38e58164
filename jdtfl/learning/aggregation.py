"""The server's side of a round: judge the uploads, train the twin, and move the global model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdtfl.learning.defences import defend
from jdtfl.learning.optimisers import server_step
from jdtfl.learning.trainers import Shares, Trained, Trainers, in_form_of, moved
from jdtfl.learning.uploads import Uploads, weighted_mean
from jdtfl.learning.world import State, round_key
from jdtfl.numerics.streams import Purpose
from jdtfl.settings.stateful import Memory


def aggregate(
    trainers: Trainers,
    trained: Trained,
    shares: Shares,
    uploads: Uploads,
    straggled: Bool[Array, "N"],
    memory: Memory,
) -> tuple[State, Bool[Array, "N"]]:
    """The state with its next model, and the uploads that were accepted."""
    state, settings, dtype = trainers.state, trainers.settings, uploads.updates.dtype
    trusted = state.history.positive_share()[shares.client] > 0.5
    if settings.defence == "oracle":
        trusted, uploads = ~shares.poisoned, uploads.only(uploads.present & ~shares.poisoned)
    statistics = None
    if trained.statistics is not None:
        statistics = uploads._replace(updates=trained.statistics).only(uploads.present)
    key = round_key(trainers.world, state, Purpose.DEFENCE)
    accepted, clients_update = defend(key, uploads, trainers.server(statistics), settings, memory)

    pooled, mapped = accepted | (straggled & trusted), shares.mapped
    twin = trainers.twin(shares, pooled)
    twin_weight = jnp.where(pooled, mapped.astype(dtype) + settings.twin_size_error, 0).sum()
    twin_weight = jnp.where((pooled & (mapped > 0)).any(), twin_weight, 0)
    # (3), divided by the weights of what is really aggregated.
    weights = jnp.stack([jnp.where(accepted, uploads.weights, 0).sum(), twin_weight])
    update = weighted_mean(jnp.stack([clients_update, twin.update]), weights)
    update, heard = in_form_of(state.parameters, update), weights.sum() > 0
    parameters, server = server_step(state.parameters, update, state.server, heard, settings)
    if statistics is not None and twin.statistics is not None:
        change = weighted_mean(jnp.stack([statistics.mean(accepted), twin.statistics]), weights)
        state = state._replace(statistics=moved(state.statistics, change))
    # By the longest training, so that no trainer ever sees a schedule go back.
    clocks = jax.tree.map(lambda a, b: jnp.maximum(a.max(0), b), trained.clocks, twin.clocks)
    return state._replace(parameters=parameters, server=server, clocks=clocks), accepted
