"""The folder of one training run, as Python sees it."""

from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.engine.files import read_csv
from jdtfl.engine.folder import Manifest
from jdtfl.engine.table import Table


class TrainingRun(Table):
    """One training run: a row for each round.

    Time and energy ignore `local_epochs` and the model's true size, as the paper's do.

    Attributes:
        summary: final accuracy, totals, detection and false-alarm rates, and more.
        clients: a row for each client.
        reputation: (rounds, M), as it stood before each round.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        lists = ("selected", "straggled", "rejected", "poisoned")
        super().__init__(read_csv(folder / "rounds.csv", text=lists))
        (self.summary,) = read_csv(folder / "summary.csv")
        self.clients = Table(read_csv(folder / "clients.csv"))
        numbered = np.loadtxt(folder / "reputation.csv", delimiter=",", skiprows=1, ndmin=2)
        self.reputation = numbered[:, 1:]

    def __repr__(self) -> str:
        return f"<TrainingRun in {self.folder}: {len(self.rows)} rounds>"

    def model(self) -> dict[str, Any]:
        """The final Flax "params", with "pixel_mean" and "pixel_std" beside them.

        Where the data's labels were not 0, 1, ..., "label_values" has the one of each output.
        """
        from flax.traverse_util import unflatten_dict

        with np.load(self.folder / "model.npz", allow_pickle=False) as file:
            return unflatten_dict(dict(file), sep="/")

    def plot(self) -> list[Path]:
        """Draw the figures again, without computing, and return their files."""
        from jdtfl.training.figures import draw_run

        return draw_run(self.folder, self.rows, self.reputation, self.clients["poisoner"] > 0)
