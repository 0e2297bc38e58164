"""The device's side of training: one round of one run, or of several side by side."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdtfl.data.dataset import Dataset
from jdtfl.engine.devices import on_host
from jdtfl.engine.table import rows_of
from jdtfl.learning.record import Record
from jdtfl.learning.round import run_round
from jdtfl.learning.state import Scenario, State
from jdtfl.numerics.jaxprs import equations
from jdtfl.numerics.platforms import (
    current_path,
    is_tuned_for_accelerator,
    items_in_memory,
    tuned_jit,
)
from jdtfl.numerics.precision import precision_scope
from jdtfl.settings import Settings
from jdtfl.training.memory import bytes_of
from jdtfl.training.trainer import Trainer

# Of a round's largest arrays, about this many are alive at once.
_LARGEST_ALIVE = 6
_MOST_RUNS = 1024
# A compiled round holds up to two thousand memory mappings, and Linux ends a process at 65,530.
_MOST_KEPT = 16


def rounds_of_many(
    states: State, worlds: Scenario, settings: Settings, data: Dataset
) -> tuple[State, Record]:
    return jax.vmap(functools.partial(run_round, data=data))(states, worlds, settings)


@functools.lru_cache(_MOST_KEPT)
def _program(several: bool, path: str, structure: Any) -> Any:
    """Return a function of its own for each structure, whose programs then go when it does."""
    return tuned_jit(rounds_of_many if several else run_round)


def bytes_per_run(trainer: Trainer, data: Dataset) -> int:
    """An estimate, from the largest array that a round makes for each run."""
    settings = trainer.round_settings.replace(client_loop="vmap")
    with trainer.scope():
        program = jax.make_jaxpr(run_round)(*trainer.shapes, settings, data)
    shared = {data.train_images.size, data.test_images.size}
    arrays = (variable.aval for equation in equations(program) for variable in equation.outvars)
    largest = max(a.size * a.dtype.itemsize for a in arrays if a.size not in shared)
    # A run keeps its own world beside the stacked one.
    return _LARGEST_ALIVE * largest + 2 * bytes_of(trainer.shapes[1].recorded)


def fitting_runs(trainer: Trainer, data: Dataset) -> int:
    """How many runs of this structure to play side by side."""
    return (
        min(items_in_memory(bytes_per_run(trainer, data)), _MOST_RUNS)
        if is_tuned_for_accelerator()
        else 1
    )


class Rounds:
    """Runs of one structure that go from round to round together, on the device of `data`."""

    def __init__(
        self, trainers: list[Trainer], worlds: list[Scenario], states: list[State], data: Dataset
    ) -> None:
        settings = [trainer.round_settings for trainer in trainers]
        self._several, self._scope = len(states) > 1, trainers[0].scope
        self._program = _program(self._several, current_path(), trainers[0].structure)
        self._states, scenario, quantities = states[0], worlds[0], settings[0]
        if self._several:
            with precision_scope(settings[0].precision):
                self._states, scenario = _stacked(*zip(states, worlds, strict=True))
                quantities = jax.tree.map(lambda *v: np.array(v, settings[0].precision), *settings)
                quantities = jax.device_put(quantities, data.train_labels.sharding)
        self._constants = scenario, quantities, data

    def following(self) -> tuple[State, list[dict[str, Any]]]:
        """The next states, for `advance`, and each run's record of the round that leads there."""
        with self._scope():
            states, record = self._program(self._states, *self._constants)
        columns = {n: v for n, v in on_host(record)._asdict().items() if v is not None}
        return states, rows_of(columns) if self._several else [columns]

    def advance(self, states: State) -> None:
        self._states = states

    def states(self) -> list[State]:
        """Each run's own."""
        if not self._several:
            return [self._states]
        stacked = on_host(self._states)
        return [jax.tree.map(operator.itemgetter(n), stacked) for n in range(len(stacked.round))]


@jax.jit
def _stacked(*runs: Any) -> Any:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *runs)
