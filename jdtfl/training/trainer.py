"""The runs of one setting: their id, their worlds and their first states."""

from typing import Any

import jax

from jdtfl.data.channels.channels import Channels
from jdtfl.data.dataset import Dataset
from jdtfl.engine.devices import on_host
from jdtfl.engine.identity import code_digest, work_id
from jdtfl.faults import training_faults
from jdtfl.learning.round import run_round
from jdtfl.learning.world import State, World, first_state, make_world
from jdtfl.numerics.paths import tuned
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import trial_key, words_of
from jdtfl.settings import Settings
from jdtfl.settings.implied import gives_sizes
from jdtfl.settings.plain import has_plugins, plain_settings
from jdtfl.settings.schema import PARTITIONING
from jdtfl.training.channels import client_names_of, first_names, for_training, links_of_clients
from jdtfl.training.checks import check_data, check_model_size, misfit, note_surplus_labels
from jdtfl.training.memory import check_memory

_make_world, _first_state = jax.jit(tuned(make_world)), jax.jit(tuned(first_state))


def _stream_probe() -> list[float]:
    """Training draws through `jax.random`, whose streams may change with JAX's version or flags."""
    key = trial_key(words_of(0), words_of(0))
    with precision_scope("float32"):
        draws = [
            *jax.random.permutation(key, 8),
            *jax.random.normal(key, (2,)),
            jax.random.loggamma(key, 0.5),
        ]
    return [round(float(draw), 3) for draw in draws]


def _for_rounds(settings: Settings) -> Settings:
    """`settings` without the differences that would compile the same round twice."""
    if has_plugins(settings):
        return settings
    return settings.replace(
        dataset="custom",
        model=settings.resolved("model"),
        rounds=None,
        partition="iid",
        oma_channels=settings.oma_channels if settings.scheme == "oma" else None,
    )


def _for_setup(settings: Settings) -> Settings:
    """The same for the world and the first state."""
    if has_plugins(settings):
        return settings
    return _for_rounds(settings).replace(
        partition=settings.partition,
        labels_per_client=settings.resolved("labels_per_client"),
        scheme="proposed",
        oma_channels=None,
        defence="none",
        attack="label_flip",
        selection="reputation",
    )


class Trainer:
    """Runs of one setting, one for each trial index."""

    def __init__(
        self,
        settings: Settings,
        seed: int,
        data: Dataset,
        digest: str,
        channels: Channels | None = None,
    ) -> None:
        """`data` is on a device, and `digest` is its checksum."""
        check_data(settings, data, channels)
        self._links, order = None, None
        self.client_names = client_names_of(settings, data, channels)
        if channels:
            order = links_of_clients(channels, self.client_names, settings.clients)
            self._links = for_training(channels, order)
            self.client_names = self.client_names or first_names(channels)
        # The target is only read off the results: it is no part of the work or of its id.
        settings = settings.replace(target_accuracy=None)
        self.settings, self.rounds = settings, settings.resolved("rounds")
        self.round_settings = _for_rounds(settings)
        self._seed, self._data = seed, data
        with precision_scope(settings.precision):
            world = _make_world.eval_shape(self._key(0), _for_setup(settings), data, self._links)
            state = _first_state.eval_shape(world, _for_setup(settings), data)
            check_model_size(settings, state.parameters)
            check_memory(settings, state)
            self.shapes = state, world
            code = None
            if has_plugins(settings):
                code = code_digest(_make_world, self._key(0), settings, data, self._links)
                code += code_digest(_first_state, world, settings, data)
                code += code_digest(run_round, state, world, settings, data)
        defining: dict[str, Any] = {"data": digest, "code": code, "streams": _stream_probe()}
        defining |= {"channels": channels.identity} if channels else {}
        defining |= {"clients": order} if order else {}
        if faults := training_faults(plain_settings(settings, "train")):
            defining["corrected"] = faults
        # Without the number of rounds, so that a run can be carried further.
        self.id = work_id("train", seed, settings.replace(rounds=None), **defining)

    def _key(self, trial: int) -> jax.Array:
        return trial_key(words_of(self._seed), words_of(trial))

    def world(self, trial: int, data: Dataset | None = None) -> World:
        with precision_scope(self.settings.precision):
            world = _make_world(
                self._key(trial), _for_setup(self.settings), data or self._data, self._links
            )
        if on_host(world.partition.shortfall):
            is_recorded = "samples" in (self._links or ())
            raise misfit(self.settings, self._data, jax.device_get(world.partition), is_recorded)
        if self.settings.partition == "non_iid":
            note_surplus_labels(self.settings, self._data, jax.device_get(world.partition))
        return world

    def first_state(self, world: World, data: Dataset) -> State:
        with precision_scope(self.settings.precision):
            return _first_state(world, _for_setup(self.settings), data)

    @property
    def partitioning(self) -> Any:
        """Trainers that agree in this deal out the same numbers of samples."""
        if gives_sizes(self.settings):
            return self.id
        return tuple(getattr(self.settings, name) for name in PARTITIONING)

    @property
    def structure(self) -> Any:
        """Trainers that agree in this, on data of one shape, share a compiled round."""
        return jax.tree.structure(self.round_settings)
