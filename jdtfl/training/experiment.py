"""An experiment: all training runs with the same settings, which differ only in their trial."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jdtfl.data.channels.channels import Channels
from jdtfl.data.dataset import Dataset
from jdtfl.engine.devices import on_host
from jdtfl.engine.identity import code_digest, work_id
from jdtfl.learning.round import run_round
from jdtfl.learning.state import Scenario, State, initial_state, make_scenario
from jdtfl.numerics.platforms import with_current_path_only
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.retracing import separate_traces
from jdtfl.numerics.streams import trial_key, words_of
from jdtfl.releases.faults import training_faults
from jdtfl.settings import Settings
from jdtfl.settings.groups import PARTITION_SETTINGS
from jdtfl.settings.packing import pack
from jdtfl.settings.text import plain_settings
from jdtfl.settings.tracked_settings import has_plugins, read_by_parts
from jdtfl.settings.values import partition_sets_sizes
from jdtfl.training.channels import client_names_of, first_names, for_training, links_of_clients
from jdtfl.training.checks import check_data, check_model_size, note_surplus_labels, partition_error
from jdtfl.training.memory import check_memory

# Their programs hold memory mappings, and Linux ends a process at 65,530.
_MAX_SETUPS = 32
_trial_key = jax.jit(trial_key)


@functools.lru_cache(_MAX_SETUPS)
def _setup(structure: Any, code: str | None) -> tuple[Any, ...]:
    """Return `make_scenario` and `initial_state` as functions whose programs go when they do."""
    return tuple(jax.jit(with_current_path_only(each)) for each in (make_scenario, initial_state))


def _first_round(key: jax.Array, settings: Settings, data: Dataset, links: Any) -> Any:
    scenario = make_scenario(key, settings, data, links)
    return run_round(initial_state(scenario, settings, data), scenario, settings, data)


@jax.jit
def _probing_draws() -> jax.Array:
    key = trial_key(words_of(0), words_of(0))
    draws = (
        jax.random.permutation(key, 8),
        jax.random.normal(key, (2,)),
        jax.random.loggamma(key, 0.5),
    )
    return jnp.hstack(draws, jnp.float32)


def _stream_probe() -> list[float]:
    """Return some draws of `jax.random`, whose streams may change with JAX's version or flags."""
    with precision_scope("float32"):
        return [round(draw, 3) for draw in _probing_draws().tolist()]


def _canonical_for_rounds(settings: Settings) -> Settings:
    """Reset the settings that cannot affect a round, so that experiments share one compilation."""
    if has_plugins(settings):
        return settings
    return settings.replace(
        dataset="custom",
        model=settings.resolved("model"),
        rounds=None,
        time_budget_s=None,
        partition="iid",
        oma_channels=settings.oma_channels if settings.scheme == "oma" else None,
    )


def _canonical_for_setup(settings: Settings) -> Settings:
    """Reset the settings that cannot affect the scenario or the initial state."""
    if has_plugins(settings):
        return settings
    return _canonical_for_rounds(settings).replace(
        partition=settings.partition,
        labels_per_client=settings.resolved("labels_per_client"),
        scheme="proposed",
        decoding_order="gain",
        pairing="rank",
        oma_channels=None,
        defence="none",
        attack="label_flip",
        selection="reputation",
        delivery="perfect",
        air_power="min_mse",
    )


class Experiment:
    """The training runs with some settings, one for each trial index.

    Attributes:
        id: The id of its work.
        settings: Its settings.
        round_settings: The same, in the form that its compiled round takes.
        rounds: The number of rounds.
        time_budget_s: The simulated time that its rounds must end within, or None.
        client_names: The clients' names in the data or the channels, if they have any.
        shapes: The shapes of a run's state and of its scenario.
    """

    def __init__(
        self,
        settings: Settings,
        seed: int,
        data: Dataset,
        digest: str,
        channels: Channels | None = None,
    ) -> None:
        """Check the settings against the `data`, which is on a device and has this `digest`."""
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
        self.time_budget_s = settings.time_budget_s
        self.round_settings = _canonical_for_rounds(settings)
        self._seed, self._data = seed, data
        self._code = None
        key = _trial_key.eval_shape(words_of(0), words_of(0))
        if has_plugins(settings):
            with self.scope():
                self._code = code_digest([settings], _first_round, key, settings, data, self._links)
        structure = jax.tree.structure(_canonical_for_setup(settings))
        self._make_scenario, self._initial_state = _setup(structure, self._code)
        with self.scope():
            scenario = self._make_scenario.eval_shape(
                key, _canonical_for_setup(settings), data, self._links
            )
            state = self._initial_state.eval_shape(scenario, _canonical_for_setup(settings), data)
        check_model_size(settings, state.parameters)
        check_memory(settings, state)
        self.shapes = state, scenario
        defining: dict[str, Any] = {"data": digest, "code": self._code, "streams": _stream_probe()}
        defining |= {"channels": channels.identity} if channels else {}
        defining |= {"clients": order} if order else {}
        if faults := training_faults(plain_settings(settings, "train")):
            defining["corrected"] = faults
        # The id leaves out the number of rounds and the budget, so that a run can be continued.
        if "time_budget_s" not in read_by_parts(settings):
            settings = settings.replace(time_budget_s=None)
        self.id = work_id("train", seed, settings.replace(rounds=None), **defining)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Compute in this run's precision, and with its users' parts as they were at its start."""
        with precision_scope(self.settings.precision), separate_traces(self._code):
            yield

    def _key(self, trial: int, data: Dataset) -> jax.Array:
        """Return a trial's key beside the data. What is computed from it stays there too."""
        words = jax.device_put((words_of(self._seed), words_of(trial)), data.train_labels.sharding)
        return _trial_key(*words)

    def scenario(self, trial: int, data: Dataset | None = None) -> Scenario:
        """Return a trial's scenario on the device of `data`, or raise if samples are lacking."""
        data = data or self._data
        key = self._key(trial, data)
        with self.scope():
            scenario = self._make_scenario(
                key, _canonical_for_setup(self.settings), data, self._links
            )
        if on_host(scenario.partition.shortfall):
            is_recorded = "samples" in (self._links or ())
            raise partition_error(
                self.settings, self._data, jax.device_get(scenario.partition), is_recorded
            )
        if self.settings.partition == "non_iid":
            note_surplus_labels(self.settings, self._data, jax.device_get(scenario.partition))
        return scenario

    def initial_state(self, scenario: Scenario, data: Dataset) -> State:
        """Return the state before the first round of a run with this scenario."""
        with self.scope():
            return self._initial_state(scenario, _canonical_for_setup(self.settings), data)

    @property
    def length(self) -> list[float]:
        """What ends a run: its number of rounds, and any time budget."""
        return [self.rounds] if self.time_budget_s is None else [self.rounds, self.time_budget_s]

    @property
    def partitioning(self) -> Any:
        """A value that is equal for experiments whose clients get the same numbers of samples."""
        if partition_sets_sizes(self.settings):
            return self.id
        return tuple(getattr(self.settings, name) for name in PARTITION_SETTINGS)

    @property
    def structure(self) -> Any:
        """A value that is equal for experiments that can share a compiled round."""
        return pack(self.round_settings, self.settings.precision)[0], self._code
