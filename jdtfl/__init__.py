"""A JAX simulator of digital-twin-assisted federated learning over NOMA (arXiv:2501.01584).

The names in `__all__` are the public interface. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jdtfl.cost.batch import solve_many
from jdtfl.data.dataset import Dataset
from jdtfl.data.load import load_data
from jdtfl.game.cell import Cell, draw
from jdtfl.game.dinkelbach import dinkelbach_power
from jdtfl.game.dual import Multipliers, SinrBounds, kkt_sinr, subgradient_step
from jdtfl.game.result import Allocation, Status
from jdtfl.game.schemes import Scheme
from jdtfl.game.solve import solve
from jdtfl.grids.results import Results
from jdtfl.grids.run import run_grid
from jdtfl.learning.attacks import Attack
from jdtfl.loading import load
from jdtfl.paper.reproduction import Reproduction
from jdtfl.settings import InputError, Settings
from jdtfl.settings.needs import require
from jdtfl.training.run import TrainingRun

if TYPE_CHECKING:
    from jdtfl.learning.round import simulate
    from jdtfl.paper.reproduce import reproduce
    from jdtfl.training.train import train

__all__ = [
    "Allocation",
    "Attack",
    "Cell",
    "Dataset",
    "InputError",
    "Multipliers",
    "Reproduction",
    "Results",
    "Scheme",
    "Settings",
    "SinrBounds",
    "Status",
    "TrainingRun",
    "dinkelbach_power",
    "draw",
    "kkt_sinr",
    "load",
    "load_data",
    "reproduce",
    "run_grid",
    "simulate",
    "solve",
    "solve_many",
    "subgradient_step",
    "train",
]

# These import Flax or matplotlib, which take a second that `solve` need not wait.
_LAZY = {
    "reproduce": "jdtfl.paper.reproduce",
    "simulate": "jdtfl.learning.round",
    "train": "jdtfl.training.train",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jdtfl' has no attribute {name!r}")
    if name != "reproduce":
        require("training")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
