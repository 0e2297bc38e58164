"""Who trains on what in a round: the clients, the twin, and the server's own checks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jdtfl.learning.attacks import attack_of
from jdtfl.learning.local import Fetch, cross_entropy, fit, mean_loss
from jdtfl.learning.network import Network, pixels_of
from jdtfl.learning.optimisers import clocks_in
from jdtfl.learning.uploads import Server, Uploads
from jdtfl.learning.world import State, World
from jdtfl.numerics.images import flat_rows
from jdtfl.numerics.platforms import across_clients
from jdtfl.numerics.streams import Purpose, sample_noise, subkey
from jdtfl.settings import InputError, Settings


class Shares(NamedTuple):
    """How the selected clients' samples are split."""

    client: Int[Array, "N"]
    mapped: Int[Array, "N"]  # the first this many go to the twin
    local: Int[Array, "N"]  # and the rest stay
    poisoned: Bool[Array, "N"]


class Trained(NamedTuple):
    """What one trainer has made of the global model, or each of several."""

    update: Array  # the flat change of its parameters
    statistics: Array | None  # and of its batch statistics
    loss: Array | None  # the mean over its steps
    clocks: list[Array]


def _change(after: Any, before: Any) -> Array:
    return ravel_pytree(jax.tree.map(jnp.subtract, after, before))[0]


def in_form_of(tree: Any, flat: Array) -> Any:
    return ravel_pytree(tree)[1](flat)


def moved(tree: Any, change: Array) -> Any:
    flat, unravel = ravel_pytree(tree)
    return unravel(flat + change)


def no_validation_set(settings: Settings) -> InputError:
    return InputError(
        f"defence {settings.defence} needs the server's validation set, but validation_samples is "
        "0. Raise that, or choose a defence that needs none, such as none or median"
    )


class Trainers(NamedTuple):
    """Everyone starts from the global model in `state`."""

    state: State
    world: World
    network: Network
    settings: Settings

    def _key(self, purpose: Purpose) -> PRNGKeyArray:
        return subkey(self.world.key, purpose, self.state.round)

    def _train(self, key: PRNGKeyArray, fetch: Fetch, count: Scalar) -> Trained:
        state = self.state
        end = fit(key, state, fetch, count, self.network, self.settings)
        seen = jnp.maximum(count, 1).astype(self.network.dtype) * self.settings.local_epochs
        return Trained(
            _change(end.parameters, state.parameters),
            None if state.statistics is None else _change(end.statistics, state.statistics),
            None if end.summed_loss is None else end.summed_loss / seen,
            clocks_in(end.optimiser),
        )

    def _samples(
        self, index: Int[Array, "S"], poisoned: Any
    ) -> tuple[Float[Array, "S _ _ _"], Int[Array, "S"]]:
        data = self.network.data
        labels = attack_of(self.settings).labels(
            data.train_labels[index], poisoned, len(data.class_counts)
        )
        rows = pixels_of(flat_rows(data.train_images, index), self.network.dtype)
        return rows.reshape(-1, *data.train_images.shape[1:]), labels

    def clients(self, shares: Shares, sending: Bool[Array, "N"]) -> Trained:
        """A straggler takes no steps."""
        partition, key = self.world.partition, self._key(Purpose.BATCHES)

        def train(client: Array, mapped: Array, count: Array, poisoned: Array) -> Trained:
            first = partition.first[client] + mapped
            return self._train(
                subkey(key, client),
                lambda places: self._samples(partition.order[first + places], poisoned),
                count,
            )

        shares = shares._replace(local=jnp.where(sending, shares.local, 0))
        return across_clients(train, self.settings.client_loop, *shares)

    def twin(self, shares: Shares, pooled: Bool[Array, "N"]) -> Trained:
        """One model on the mapped samples of the `pooled` clients, with their noise."""
        drawn_in = 0 if self.settings.twin_noise_draw == "once" else self.state.round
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

        return self._train(self._key(Purpose.TWIN_BATCHES), fetch, ends[-1])

    def server(self, statistics: Uploads | None) -> Server:
        """`statistics` has the changes of the clients' batch statistics for its updates."""
        state, network, validation = self.state, self.network, self.world.partition.validation
        images, labels = (array[validation] for array in network.data[:2])

        def check_validation_set() -> None:
            if not len(validation):
                raise no_validation_set(self.settings)

        def logits(
            update: Float[Array, "P"], among: Bool[Array, "N"] | None = None
        ) -> Float[Array, "V C"]:
            check_validation_set()
            averaged = statistics and moved(state.statistics, statistics.mean(among))
            variables = state.variables(moved(state.parameters, update), averaged)
            return network.predict(variables, images)

        def own_update() -> Float[Array, "P"]:
            check_validation_set()
            return self._train(
                self._key(Purpose.SERVER_BATCHES),
                lambda places: self._samples(validation[places], False),
                jnp.int32(len(validation)),
            ).update

        def class_gradients(label: Scalar) -> Float[Array, "C P"]:
            check_validation_set()
            classes = len(network.data.class_counts)

            def of_class(true_class: Array) -> Array:
                (own,) = jnp.nonzero(
                    labels == true_class, size=max(len(labels) // classes, 1), fill_value=-1
                )

                def loss(parameters: Any) -> Scalar:
                    pixels = pixels_of(images[own], network.dtype)
                    found = network.apply(state.variables(parameters), pixels).logits
                    return mean_loss(cross_entropy(found, jnp.full(len(own), label)), own >= 0)

                return ravel_pytree(jax.grad(loss)(state.parameters))[0]

            return jax.lax.map(of_class, jnp.arange(classes, dtype=labels.dtype))

        return Server(
            labels,
            logits,
            lambda update, among=None: cross_entropy(logits(update, among), labels).mean(),
            own_update,
            class_gradients,
        )
