"""The host's loop over the rounds of one run, with its checks and checkpoints."""

import functools
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.data.dataset import Dataset
from jdtfl.engine.identity import code_digest, work_id
from jdtfl.engine.table import rows_of
from jdtfl.faults import training_faults
from jdtfl.learning.round import run_round
from jdtfl.learning.world import State, World, first_state, make_world
from jdtfl.numerics.paths import tuned
from jdtfl.numerics.platforms import tuned_jit
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import trial_key, words_of
from jdtfl.settings import InputError, Settings
from jdtfl.settings.plain import has_plugins, plain_settings
from jdtfl.training import checkpoint
from jdtfl.training.checkpoint import Records
from jdtfl.training.checks import check_data, check_model_size, too_few_samples

_CHECKPOINT_EVERY_S = 5

_make_world, _first_state = jax.jit(tuned(make_world)), jax.jit(tuned(first_state))


class Finished(NamedTuple):
    world: World
    state: State
    records: Records


@functools.cache
def _round() -> Any:
    return tuned_jit(tuned(run_round))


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

    def __init__(self, settings: Settings, seed: int, data: Dataset, digest: str) -> None:
        """`data` is on a device, and `digest` is its checksum."""
        check_data(settings, data)
        self.settings, self.rounds = settings, settings.resolved("rounds")
        self._seed, self._data = seed, data
        with precision_scope(settings.precision):
            world = _make_world.eval_shape(self._key(0), _for_setup(settings), data)
            state = _first_state.eval_shape(world, _for_setup(settings), data)
            check_model_size(settings, state.parameters)
            code = None
            if has_plugins(settings):
                code = code_digest(_make_world, self._key(0), settings, data)
                code += code_digest(_first_state, world, settings, data)
                code += code_digest(run_round, state, world, settings, data)
        defining: dict[str, Any] = {"data": digest, "code": code, "streams": _stream_probe()}
        if faults := training_faults(plain_settings(settings, "train")):
            defining["corrected"] = faults
        # Without the number of rounds, so that a run can be carried further.
        self.id = work_id("train", seed, settings.replace(rounds=None), **defining)

    def _key(self, trial: int) -> jax.Array:
        return trial_key(words_of(self._seed), words_of(trial))

    def world(self, trial: int, data: Dataset | None = None) -> World:
        with precision_scope(self.settings.precision):
            world = _make_world(self._key(trial), _for_setup(self.settings), data or self._data)
        if shortfall := float(world.partition.shortfall):
            raise too_few_samples(self.settings, self._data, shortfall)
        return world

    @property
    def structure(self) -> Any:
        """Trainers that agree in this share a compiled round."""
        return jax.tree.structure(_for_rounds(self.settings))

    def first_round(self) -> Callable[[], Any]:
        """A call that plays one round and keeps nothing, for timing."""
        world, settings = self.world(0), _for_rounds(self.settings)

        def play() -> Any:
            with precision_scope(settings.precision):
                state = _first_state(world, _for_setup(self.settings), self._data)
                return _round()(state, world, settings, self._data)

        return play

    def run(
        self,
        trial: int,
        path: Path,
        data: Dataset | None = None,
        report: Callable[[int, int, float], None] | None = None,
        cancelled: threading.Event | None = None,
    ) -> Finished:
        """Carry on from the checkpoint at `path`, on the device that holds `data`.

        `report` gets the rounds that are done, those that were done before, and the accuracy.
        """
        data, settings = data or self._data, _for_rounds(self.settings)
        world = self.world(trial, data)
        with precision_scope(settings.precision):
            state = _first_state(world, _for_setup(self.settings), data)
            rows: list[dict[str, Any]] = []
            if (saved := checkpoint.restore(path, state)) and saved[0].round <= self.rounds:
                state = jax.device_put(saved[0], data.train_labels.sharding)
                rows = rows_of(saved[1])
            resumed = stored = len(rows)
            saved_at = time.monotonic()

            def records() -> Records:
                # An interrupt may fall between a new row and its state.
                done = rows[: int(state.round)]
                return {name: np.stack([row[name] for row in done]) for name in rows[0]}

            try:
                while len(rows) < self.rounds and not (rows and rows[-1]["diverged"]):
                    if cancelled and cancelled.is_set():
                        raise KeyboardInterrupt
                    later, record = _round()(state, world, settings, data)
                    row = jax.device_get(record)._asdict()
                    if row["invalid"]:
                        raise InputError(
                            f"scheme {settings.scheme} broke a limit on power, frequency or twin "
                            f"ratio in round {len(rows) + 1}"
                        )
                    rows.append(row)
                    state = later
                    if report:
                        report(len(rows), resumed, float(row["accuracy"]))
                    if time.monotonic() - saved_at > _CHECKPOINT_EVERY_S:
                        checkpoint.save(path, state, records())
                        stored, saved_at = len(rows), time.monotonic()
            finally:
                if int(state.round) > stored:
                    checkpoint.save(path, state, records())
            return Finished(world, state, records())
