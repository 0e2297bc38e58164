"""The host's loop over the rounds of some runs, with each one's checks and checkpoint."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jdtfl.data.dataset import Dataset
from jdtfl.engine.table import rows_of
from jdtfl.learning.state import State
from jdtfl.numerics.precision import precision_scope
from jdtfl.training import checkpoint
from jdtfl.training.checkpoint import Records
from jdtfl.training.checks import broken_limit
from jdtfl.training.rounds import Rounds
from jdtfl.training.trainer import Trainer

_CHECKPOINT_EVERY_S = 5
# With many runs or a slow drive, checkpoints thin out to take about this share of the time.
_CHECKPOINT_SHARE = 0.1


class Run:
    """One trial of a trainer, as far as the checkpoint at `path` has got."""

    def __init__(self, trainer: Trainer, trial: int, path: Path, data: Dataset) -> None:
        self.trainer, self._path = trainer, path
        self.scenario = trainer.scenario(trial, data)
        self.state = trainer.first_state(self.scenario, data)
        self.rows: list[dict[str, Any]] = []
        if (saved := checkpoint.restore(path, self.state)) and saved[0].round <= trainer.rounds:
            with precision_scope(trainer.settings.precision):
                self.state = jax.device_put(saved[0], data.train_labels.sharding)
            self.rows = rows_of(saved[1])
        self.resumed = self._stored = len(self.rows)

    @property
    def over(self) -> bool:
        return len(self.rows) >= self.trainer.rounds or bool(
            self.rows and self.rows[-1]["diverged"]
        )

    @property
    def unsaved(self) -> bool:
        return len(self.rows) > self._stored

    def records(self) -> Records:
        return {name: np.stack([row[name] for row in self.rows]) for name in self.rows[0]}

    def add(self, row: dict[str, Any]) -> None:
        if row["invalid"]:
            raise broken_limit(self.trainer.settings, len(self.rows) + 1)
        self.rows.append(row)

    def save(self, state: State) -> None:
        # An interrupt may fall between a new row and its state.
        del self.rows[int(state.round) :]
        if self.unsaved:
            checkpoint.save(self._path, state, self.records())
            self.state, self._stored = state, len(self.rows)


def play(
    runs: list[Run],
    data: Dataset,
    cancelled: threading.Event | None = None,
    after_round: Callable[[], None] = lambda: None,
) -> None:
    """Take runs of one structure to their ends, side by side.

    One that ends early is saved then, and idles along: dropping it would mean compiling again.
    """
    if not (runs := [run for run in runs if not run.over]):
        return
    trainers = [run.trainer for run in runs]
    rounds = Rounds(trainers, [run.scenario for run in runs], [run.state for run in runs], data)

    def save(only_ended: bool) -> None:
        due = [n for n, run in enumerate(runs) if run.unsaved and (run.over or not only_ended)]
        states = rounds.states() if due else []
        for n in due:
            runs[n].save(states[n])

    next_save = time.monotonic() + _CHECKPOINT_EVERY_S
    try:
        while not all(run.over for run in runs):
            if cancelled and cancelled.is_set():
                raise KeyboardInterrupt
            states, rows = rounds.following()
            for run, row in zip(runs, rows, strict=True):
                if not run.over:
                    run.add(row)
            rounds.advance(states)
            after_round()
            is_time = (began := time.monotonic()) > next_save
            save(only_ended=not is_time)
            if is_time:
                took_s = time.monotonic() - began
                next_save = began + max(_CHECKPOINT_EVERY_S, took_s / _CHECKPOINT_SHARE)
    finally:
        save(only_ended=False)
