"""Who trains on what in a round: the clients, the twin, and the server's own checks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jdtfl.data.dataset import Dataset
from jdtfl.learning.attacks import attack_of
from jdtfl.learning.local import Fetch, batch_loss, cross_entropy, fit, pixels_of, predict
from jdtfl.learning.uploads import Server
from jdtfl.learning.workload import Workload
from jdtfl.learning.world import World
from jdtfl.numerics.images import flat_rows
from jdtfl.numerics.loops import Expected
from jdtfl.numerics.platforms import across_clients
from jdtfl.numerics.streams import Purpose, sample_noise, subkey
from jdtfl.settings import Settings


class Shares(NamedTuple):
    """How the selected clients' samples are split."""

    client: Int[Array, "N"]
    mapped: Int[Array, "N"]  # the first this many go to the twin
    local: Int[Array, "N"]  # and the rest stay
    poisoned: Bool[Array, "N"]


class Trainers(NamedTuple):
    """Everyone starts from the global model `parameters`, and returns a flat change of it."""

    parameters: Any
    round: Scalar
    world: World
    data: Dataset
    settings: Settings
    workload: Workload

    def _key(self, purpose: Purpose) -> PRNGKeyArray:
        return subkey(self.world.key, purpose, self.round)

    def _update(
        self, key: PRNGKeyArray, fetch: Fetch, count: Scalar, expected: Expected
    ) -> Float[Array, "P"]:
        trained = fit(key, self.parameters, fetch, count, expected, self.data, self.settings)
        return ravel_pytree(jax.tree.map(jnp.subtract, trained, self.parameters))[0]

    def _samples(
        self, index: Int[Array, "S"], poisoned: Any
    ) -> tuple[Float[Array, "S _ _ _"], Int[Array, "S"]]:
        data = self.data
        labels = attack_of(self.settings).labels(
            data.train_labels[index], poisoned, len(data.class_counts)
        )
        rows = pixels_of(flat_rows(data.train_images, index), self.world.mean_gain.dtype)
        return rows.reshape(-1, *data.train_images.shape[1:]), labels

    def client_updates(self, shares: Shares, sending: Bool[Array, "N"]) -> Float[Array, "N P"]:
        """A straggler takes no steps."""
        partition, key = self.world.partition, self._key(Purpose.BATCHES)

        def update(client: Array, mapped: Array, count: Array, poisoned: Array) -> Array:
            first = partition.first[client] + mapped
            return self._update(
                subkey(key, client),
                lambda places: self._samples(partition.order[first + places], poisoned),
                count,
                self.workload.client,
            )

        shares = shares._replace(local=jnp.where(sending, shares.local, 0))
        return across_clients(update, self.settings.client_loop, *shares)

    def twin_update(self, shares: Shares, pooled: Bool[Array, "N"]) -> Float[Array, "P"]:
        """From one model on the mapped samples of the `pooled` clients, with their noise."""
        drawn_in = 0 if self.settings.twin_noise_draw == "once" else self.round
        noise_key = subkey(self.world.key, Purpose.TWIN_NOISE, drawn_in)
        partition = self.world.partition
        counts = jnp.where(pooled, shares.mapped, 0)
        ends = jnp.cumsum(counts)
        shifts = partition.first[shares.client] - (ends - counts)

        def fetch(places: Array) -> tuple[Array, Array]:
            owner = (places[:, None] >= ends[None, :-1]).sum(1)
            index = partition.order[shifts[owner] + places]
            pixels, labels = self._samples(index, shares.poisoned[owner])
            noise = sample_noise(noise_key, index, pixels[0].size, pixels.dtype)
            return pixels + self.settings.twin_noise * noise.reshape(pixels.shape), labels

        return self._update(self._key(Purpose.TWIN_BATCHES), fetch, ends[-1], self.workload.twin)

    def server(self) -> Server:
        validation = self.world.partition.validation
        images, labels = self.data.train_images[validation], self.data.train_labels[validation]

        def logits(update: Float[Array, "P"]) -> Float[Array, "V C"]:
            return predict(self.moved(update), images, self.data, self.settings)

        def own_update() -> Float[Array, "P"]:
            return self._update(
                self._key(Purpose.SERVER_BATCHES),
                lambda places: self._samples(validation[places], False),
                jnp.int32(len(validation)),
                Expected(len(validation), len(validation)),
            )

        def class_gradients(label: Scalar) -> Float[Array, "C P"]:
            classes, dtype = len(self.data.class_counts), self.world.mean_gain.dtype

            def of_class(true_class: Array) -> Array:
                (own,) = jnp.nonzero(
                    labels == true_class, size=max(len(labels) // classes, 1), fill_value=-1
                )
                batch = (pixels_of(images[own], dtype), jnp.full(len(own), label), own >= 0)
                return ravel_pytree(
                    jax.grad(batch_loss)(self.parameters, *batch, self.data, self.settings)
                )[0]

            return jax.lax.map(of_class, jnp.arange(classes, dtype=labels.dtype))

        return Server(
            labels,
            logits,
            lambda update: cross_entropy(logits(update), labels).mean(),
            own_update,
            class_gradients,
        )

    def moved(self, update: Float[Array, "P"]) -> Any:
        flat, unravel = ravel_pytree(self.parameters)
        return unravel(flat + update)
