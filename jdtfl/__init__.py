"""A JAX simulator of digital-twin-assisted federated learning over NOMA (arXiv:2501.01584).

The names in `__all__` are the public interface. Everything else is internal.
"""

from jdtfl.game.cell import Cell, draw
from jdtfl.game.dinkelbach import dinkelbach_power
from jdtfl.game.dual import Multipliers, SinrBounds, kkt_sinr, subgradient_step
from jdtfl.game.result import Allocation, Status
from jdtfl.game.solve import solve
from jdtfl.runs.batch import solve_many
from jdtfl.runs.grid import run_grid
from jdtfl.runs.results import Results, load
from jdtfl.settings import InputError, Settings

__all__ = [
    "Allocation",
    "Cell",
    "InputError",
    "Multipliers",
    "Results",
    "Settings",
    "SinrBounds",
    "Status",
    "dinkelbach_power",
    "draw",
    "kkt_sinr",
    "load",
    "run_grid",
    "solve",
    "solve_many",
    "subgradient_step",
]
